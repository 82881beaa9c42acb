#include "commands/control_files.hpp"

#include <mlsgd/core/system.hpp>

namespace mlsgd::program {

namespace {

Vector part_of(const Vector& all, Index part, Index parts) {
  return all.segment(part * (all.size() / parts), all.size() / parts);
}

/// A file for the end of each period that the state's statistics show, on a level that holds
/// the control. It leaves the last of them in the state.
void write_series(OutputFolder& folder, const Model& model, const Control& control,
                  StateStatistics& state) {
  const Timeline& time = model.site.time;
  const std::vector<Index> periods = time.shown(model.nodes(state.level));
  const std::vector<double> ends = time.bounds();
  const Index count = std::ssize(periods);
  const int level = model.site.wells.empty() ? control.level : state.level;
  std::vector<std::pair<double, std::string>> frames;
  for (Index k = 0; k < count; ++k) {
    const Vector mean = model.refined(part_of(state.mean, k, count), state.level, level),
                 deviation = model.refined(part_of(state.deviation, k, count), state.level, level);
    const Vector acting = model.control_at_nodes(
        {control.level, part_of(control.values, periods[k], time.count())}, level);
    frames.emplace_back(ends[periods[k] + 1], fmt::format("series/period_{}.vtu", periods[k] + 1));
    AtomicFile& file = folder.add(frames.back().second);
    model.write_vtu(file, level,
                    {{"control", acting}, {"state_mean", mean}, {"state_deviation", deviation}});
    file.finish();
  }
  folder.add("series.pvd").write(pvd_series(frames));
  state.mean = part_of(state.mean, count - 1, count);
  state.deviation = part_of(state.deviation, count - 1, count);
}

/// One field, to show what the control is up against. Empty where memory is short.
Vector sample_field(const Session& session, int level) {
  constexpr Index modest_nodes = 300000;
  const Model& model = session.model();
  int shown = level;
  while (shown > 0 && model.nodes(shown) > modest_nodes) --shown;
  Vector field;
  if (resident_memory() + model.sampler_footprint(shown).each +
          32 * static_cast<double>(model.nodes(level)) >=
      0.9 * session.memory())
    return field;
  model.sampler(shown)(Noise({session.settings().seed, 0, shown, Purpose::evaluation}, 0), field);
  return model.refined(std::move(field), shown, level);
}

}  // namespace

void write_control(OutputFolder& folder, const Session& session, Result& result) {
  const Model& model = session.model();
  const Timeline& time = model.site.time;
  const int level = result.control.level;
  const bool wells = !model.site.wells.empty();
  Control control =
      wells || !session.arguments().varied.empty() ? result.control : std::move(result.control);
  write_npy(folder.add("control.npy"), control_shape(model, level), control.values);
  if (wells) folder.add("rates.csv").write(rates_csv(model.site, control.values));

  StateStatistics& state = result.state;
  if (!time.is_steady()) {
    if (state.mean.size() > 0) write_series(folder, model, control, state);
    control.values = part_of(control.values, time.count() - 1, time.count());
  }
  const Vector acting = model.control_at_nodes(std::move(control), level);
  std::vector<NodalArray> arrays = {{"control", acting}};
  if (state.mean.size() > 0) {
    state.mean = model.refined(std::move(state.mean), state.level, level);
    state.deviation = model.refined(std::move(state.deviation), state.level, level);
    arrays.insert(arrays.end(), {{"state_mean", state.mean}, {"state_deviation", state.deviation}});
  }
  const Vector field = sample_field(session, level);
  if (field.size() > 0) arrays.emplace_back("field_0", field);
  model.write_vtu(folder.add("control.vtu"), level, arrays);
}

}  // namespace mlsgd::program
