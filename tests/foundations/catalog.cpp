#include <map>
#include <mlsgd/core/catalog.hpp>
#include <random>

#include "support/catch.hpp"

TEST_CASE("a catalog behaves as a map whose values never move") {
  using mlsgd::detail::CatalogKey;
  std::mt19937 random(1);
  const auto below = [&](unsigned count) { return static_cast<int>(random() % count); };
  mlsgd::detail::Catalog<int> catalog;
  std::map<CatalogKey, const int*> places;
  for (int round = 0; round < 500; ++round) {
    const CatalogKey key = {below(4), below(2), below(2)};
    if (below(8) == 0) {
      catalog.erase_if([&](const CatalogKey& other) { return other[0] == key[0]; });
      std::erase_if(places, [&](const auto& place) { return place.first[0] == key[0]; });
    } else {
      const bool known = places.contains(key);
      REQUIRE((catalog.find(key) != nullptr) == known);
      const int& value = catalog.get(key, [round] { return round; });
      REQUIRE((value < round) == known);
      places.emplace(key, &value);
    }
    std::map<CatalogKey, const int*> seen;
    catalog.for_each([&](const CatalogKey& at, const int& value) { seen[at] = &value; });
    REQUIRE(seen == places);
  }
}
