// Chooses a layout and shares out the work. The library is built once per instruction set, as
// separate libraries, so that the linker cannot leak a wide instruction into the portable build.
#include "solve.h"

#include <atomic>
#include <memory>

#include "../status.h"
#include "image_lanes.h"
#include "line_lanes.h"
#include "turned_lanes.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace ch {
namespace {

constexpr size_t kTapeBudget = size_t{40} << 20;  // bytes, for all threads together
constexpr double kCellStepsPerThread = 1e5;       // less work does not repay starting a thread

template <class Layout>
struct Worker {
  Team alone{1};
  Layout layout;
  Schedule<Layout> schedule;
  Worker(const ChProblem& p, Team* shared)
      : layout(p, shared ? *shared : alone), schedule(p, layout) {}
};

// Threads take whole groups of images, or, with `within_image`, share each image in turn.
template <class Layout>
void run(const ChProblem& p, Team& team, bool within_image) {
  const int64_t groups = (p.images + Layout::kImages - 1) / Layout::kImages;
  const size_t tape_budget = kTapeBudget / (within_image ? 1 : min<int64_t>(team.size(), groups));
  Team alone(1);
  std::vector<std::unique_ptr<Worker<Layout>>> workers(team.size());
  std::atomic<int64_t> failed_group{groups};
  (within_image ? alone : team).for_each(groups, [&](int64_t group, int rank) {
    if (group > failed_group || cancelled(p)) return;
    auto& worker = workers[rank];
    if (!worker) worker = std::make_unique<Worker<Layout>>(p, within_image ? &team : nullptr);
    worker->layout.load(group * Layout::kImages);
    const bool finished = worker->schedule.run(tape_budget);
    worker->layout.store();
    if (!finished) failed_group = group;
  });
}

// The layout follows from the problem alone, so that results do not depend on the thread count.
template <class V>
void choose_layout(const ChProblem& p, Team& team) {
  const Grid grid(p);
  const bool lines_in_lanes = !p.sequential && (p.movable || grid.cells() > grid.longest());
  const bool small = grid.cells() <= (p.movable && lines_in_lanes ? 64 * 64 : kLargestInLanes);
  const bool fills_lanes = p.images > (lines_in_lanes ? std::max(1, Lanes<V>::kCount / 4) : 1);
  if (small && fills_lanes) {
    run<ImageLanes<V>>(p, team, false);
  } else if (lines_in_lanes && small && p.dims == 2 && !p.movable && !p.grad_result &&
             !p.degenerate && !p.logarithmic) {
    run<TurnedLanes<V>>(p, team, false);
  } else if (lines_in_lanes) {
    run<LineLanes<V>>(p, team, shares_images(p, team));
  } else {
    run<ImageLanes<Real<V>>>(p, team, false);
  }
}

}  // namespace

int useful_threads(const ChProblem& p) {
  double passes = 1;
  for (int stage = 0; stage < p.stages; ++stage) passes += p.steps[stage];
  const double work = passes * Grid(p).cells() * p.images;
  return static_cast<int>(std::max(1.0, std::min<double>(p.threads, work / kCellStepsPerThread)));
}

bool shares_images(const ChProblem& p, const Team& team) {
  return Grid(p).cells() > kLargestInLanes && p.images < 4 * team.size();
}

void solve(const ChProblem& p, Team& team) {
  p.is_double ? choose_layout<Doubles>(p, team) : choose_layout<Floats>(p, team);
}

}  // namespace ch

CH_EXPORT int32_t ch_solve(const ChProblem* p) {
  return ch::guarded([p] {
    ch::Team team(ch::useful_threads(*p));
    ch::solve(*p, team);
  });
}

CH_EXPORT int64_t ch_problem_bytes() { return sizeof(ChProblem); }

// 2 for AVX-512, 1 for AVX2, else 0. Ask the portable build.
CH_EXPORT int32_t ch_instruction_level() {
#if defined(__x86_64__)
  // Asked directly, as not every toolchain links __builtin_cpu_supports.
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a, b, c, d, saved;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  asm("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2) || !has(saved, 0x06)) return 0;
  return 1 + (has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) && has(saved, 0xe6));
#else
  return 0;
#endif
}
