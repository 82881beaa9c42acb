// Any bytes give wells, whose names come back from a written table as they were, or InvalidInput.
// So they give scattered data with finite values, and finite rates.

#include <cstdlib>
#include <mlsgd/io/rate_table.hpp>
#include <mlsgd/io/site_tables.hpp>
#include <mlsgd/io/well_table.hpp>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  try {
    const mlsgd::Table table({reinterpret_cast<const char*>(data), size}, "x");
    const auto function = mlsgd::scattered_function(mlsgd::Box<2>(), mlsgd::values_in<2>(table));
    if (!std::isfinite(function({0.3, 0.6}))) std::abort();
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  try {
    const std::string_view bytes(reinterpret_cast<const char*>(data), size);
    if (size % 2 == 0) mlsgd::logarithms_in<2>(mlsgd::Table(bytes, "x"));
    const mlsgd::Site site{"xy", {{"A", {1, 2}}, {"B", {3, 4}}}};
    if (!mlsgd::rates_in(mlsgd::Table(bytes, "rate"), site).allFinite()) std::abort();
  } catch (const mlsgd::InvalidInput&) {
    // Likewise.
  }
  std::vector<mlsgd::Well<2>> wells;
  try {
    wells = mlsgd::wells_in<2>(mlsgd::Table({reinterpret_cast<const char*>(data), size}, "x"));
  } catch (const mlsgd::InvalidInput&) {
    return 0;
  }
  std::string csv = "x,name,y\n";
  for (const mlsgd::Well<2>& well : wells)
    csv += "1," + mlsgd::detail::csv_text(well.name) + ",2\n";
  const mlsgd::Table again(mlsgd::detail::marked_if_needed(csv), "x");
  if (again.rows() != std::ssize(wells)) std::abort();
  for (mlsgd::Index row = 0; row < again.rows(); ++row) {
    if (again.text(row, "name") != wells[row].name) std::abort();
  }
  return 0;
}
