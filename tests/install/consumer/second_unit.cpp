// A definition in a header that is not inline would now be there twice.
#include <mlsgd/mlsgd.hpp>
