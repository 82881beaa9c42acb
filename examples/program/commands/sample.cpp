#include <tbb/task_arena.h>

#include "commands/run.hpp"
#include "commands/session.hpp"
#include "input/about.hpp"

namespace mlsgd::program {
namespace {

/// What field.vtu shows: the first samples, and the mean and variance of all at each node.
class FieldStatistics {
 public:
  static constexpr Index shown = 3;

  explicit FieldStatistics(Index nodes) : mean_(Vector::Zero(nodes)), variance_(mean_) {}

  void add(const Vector& field) {
    if (count_ < shown) first_.push_back(field);
    const double share = 1 / static_cast<double>(++count_);
    for (Index i = 0; i < field.size(); ++i) {
      const double away = field[i] - mean_[i];
      mean_[i] += share * away;
      variance_[i] += away * (field[i] - mean_[i]);
    }
  }

  /// Call once, after the last sample.
  std::vector<NodalArray> finish() {
    std::vector<NodalArray> arrays;
    for (const Vector& field : first_)
      arrays.emplace_back(fmt::format("field_{}", arrays.size()), field);
    if (count_ == 1) return arrays;
    variance_ /= static_cast<double>(count_ - 1);
    arrays.emplace_back("mean", mean_);
    arrays.emplace_back("variance", variance_);
    return arrays;
  }

  [[nodiscard]] double mean() const { return mean_.mean(); }
  [[nodiscard]] double variance() const { return count_ > 1 ? variance_.mean() : unknown; }

 private:
  Vector mean_;
  Vector variance_;
  std::vector<Vector> first_;
  Index count_ = 0;
};

/// Draws the samples in rounds, so that memory does not grow with their number. In each round the
/// ranks take consecutive blocks, and send them in turn to the one that writes.
class FieldRounds {
 public:
  FieldRounds(Session& session, int level)
      : session_(session), level_(level), nodes_(session.model().nodes(level)) {
    const Footprint sampler = session.model().sampler_footprint(level);
    const double field = 8 * static_cast<double>(nodes_);
    const double for_each_worker = std::max(1.0, std::floor(2e5 / field));
    const double worker = sampler.each + (for_each_worker + 0.5) * field;
    const double lasting =
        resident_memory() + 4e6 + sampler.shared + (FieldStatistics::shown + 2) * field;
    const double room = -session.team().max(
        -std::min<double>((session.memory() - lasting) / worker, session.threads()));
    require<MemoryExceeded>(
        room >= 1, "{}: the field on {} nodes needs {:.0f} MB of memory, but {:.0f} MB can be had",
        session.arguments().problem.string(), nodes_, (lasting + worker) / 1e6,
        session.memory() / 1e6);
    workers_.resize(std::min(static_cast<Index>(room), session.arguments().samples));
    block_.resize(workers_.size() * static_cast<std::size_t>(for_each_worker));
  }

  /// Hands every sample, in order, to `take` on the writing rank. False if a signal came first.
  bool run(const std::function<void(const Vector&)>& take) {
    const Team& team = session_.team();
    const Range all{0, session_.arguments().samples};
    const Index size = std::ssize(block_);
    tbb::task_arena arena(session_.threads());
    for (Index first = 0; first < all.end; first += size * team.size()) {
      const auto block_of = [&](int rank) {
        return all.overlap({first + rank * size, first + (rank + 1) * size});
      };
      session_.on_each_rank([&] { arena.execute([&] { draw(block_of(team.rank())); }); });
      for (int rank = 0; rank < team.size(); ++rank) {
        const std::span<Vector> fields(block_.data(), block_of(rank).size());
        if (rank > 0) pass_on(rank, fields);
        session_.on_writer(
            [&](OutputFolder&) { std::for_each(fields.begin(), fields.end(), take); });
      }
      if (session_.signal_status() != 0) return false;
    }
    workers_.clear();
    return true;
  }

 private:
  void draw(Range samples) {
    const Stream stream{session_.settings().seed, 0, level_, Purpose::evaluation};
    const Index workers = std::min(std::ssize(workers_), samples.size());
    about(session_.arguments().problem.string(), [&] {
      for (Index w = 0; w < workers; ++w) {
        if (!workers_[w]) workers_[w] = session_.model().sampler(level_);
      }
    });
    parallel_for(workers, [&](Index w) {
      for (Index i = w; i < samples.size(); i += workers) {
        workers_[w](Noise(stream, samples.begin + i), block_[i]);
        require<ComputationFailed>(block_[i].allFinite(), "sample {} of the field is not finite",
                                   samples.begin + i);
      }
    });
  }

  void pass_on(int from, std::span<Vector> fields) const {
    const Team& team = session_.team();
    std::vector<Send> sends;
    std::vector<Receive> receives;
    for (Vector& field : fields) {
      const auto bytes = std::as_writable_bytes(std::span(field.data(), field.size()));
      if (team.rank() == from) sends.push_back({0, bytes});
      if (team.rank() == 0) receives.push_back({from, bytes});
    }
    team.exchange(sends, receives);
  }

  Session& session_;
  int level_;
  Index nodes_;
  std::vector<Model::Draw> workers_;
  std::vector<Vector> block_;
};

}  // namespace

int sample(Session& session) {
  const Model& model = session.model();
  const int level = session.settings().domain.refinements.value();
  const Index samples = session.arguments().samples;
  FieldRounds rounds(session, level);

  AtomicFile* file = nullptr;
  std::optional<FieldStatistics> statistics;
  session.on_writer([&](OutputFolder& folder) {
    folder.require_room(8 * static_cast<double>(samples) * static_cast<double>(model.nodes(level)),
                        "field.npy");
    Shape shape = model.shape(level);
    shape.insert(shape.begin(), samples);
    file = &folder.add("field.npy");
    write_npy_header(*file, shape);
    statistics.emplace(model.nodes(level));
  });
  const Clock::time_point start = Clock::now();
  const bool complete = rounds.run([&](const Vector& field) {
    file->write(std::span(field.data(), field.size()));
    statistics->add(field);
  });
  if (!complete) return session.signal_status();

  Json result;
  for (int l = 0; l <= level; ++l) result["levels"].push_back(session.level_entry(l));
  result["levels"].back().update(
      {{"samples", samples},
       {"ranks_per_sample", 1},
       {"seconds_per_sample", seconds_since(start) / static_cast<double>(samples)}});
  std::string summary = fmt::format("Drew {} sample(s) of the log-coefficient on {} nodes.\n",
                                    samples, model.nodes(level));
  session.on_writer([&](OutputFolder& folder) {
    model.write_vtu(folder.add("field.vtu"), level, statistics->finish());
    result["field"] = {
        {"samples", samples}, {"mean", statistics->mean()}, {"variance", statistics->variance()}};
    if (samples == 1) return;
    const Settings::Field& field = session.settings().field;
    summary +=
        fmt::format("Averaged over the nodes, their mean is {:.3g} and their variance {:.3g}{}.\n",
                    statistics->mean(), statistics->variance(),
                    field.ensemble ? ""
                                   : fmt::format("; the {}'s is {:g}",
                                                 model.site.boreholes.empty() ? "model" : "prior",
                                                 field.variance + field.mean_variance));
  });
  const std::vector<std::string> warnings = model.sampler_warnings(level);
  result["warnings"] = warnings;
  session.finish(result);
  session.summarise(summary, warnings);
  return done;
}

}  // namespace mlsgd::program
