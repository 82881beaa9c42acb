#include <mlsgd/parallel/exact_sum.hpp>
#include <numeric>
#include <random>

#include "support/catch.hpp"
#include "support/world.hpp"

using namespace mlsgd;

TEST_CASE("redistribution delivers overlapping ranges", "[mpi]") {
  const detail::Partition have = detail::even_partition(11, world().size());
  detail::Partition want = have;
  std::reverse(want.begin(), want.end());
  for (Range& range : want) range = Range{range.begin - 2, range.end + 2}.overlap({0, 11});
  std::vector<Index> held(3 * have[world().rank()].size());
  std::iota(held.begin(), held.end(), 3 * have[world().rank()].begin);
  std::vector<Index> expected(3 * want[world().rank()].size());
  std::vector<Index> got = expected;
  std::iota(expected.begin(), expected.end(), 3 * want[world().rank()].begin);
  detail::redistribute(world(), have, want, held.data(), got.data(), 3);
  CHECK(got == expected);
}

TEST_CASE("an exact sum survives cancellation in any order and on any ranks", "[mpi]") {
  std::mt19937_64 bits(5);
  std::vector<double> terms = {-0.1};
  for (int i = 0; i < 500; ++i) {
    terms.push_back(
        std::ldexp(static_cast<double>(bits()), static_cast<int>(bits() % 2000) - 1100));
    terms.push_back(-terms.back());
  }
  std::shuffle(terms.begin(), terms.end(), bits);
  detail::ExactSum sum;
  for (Index i = world().rank(); i < std::ssize(terms); i += world().size()) sum.add(terms[i]);
  detail::ExactSum::combine(world(), {&sum, 1});
  CHECK(sum.value() == -0.1);
  sum.add(INFINITY);
  CHECK(std::isnan(sum.value()));
}
