// The CPU library's entry points. It is built once per instruction set, as separate libraries, so
// that the linker cannot leak a wide instruction into the portable build.
#include <atomic>
#include <memory>

#include "../api.h"
#include "image_lanes.h"
#include "line_lanes.h"
#include "status.h"

namespace ch {
namespace {

constexpr size_t kTapeBudget = size_t{40} << 20;  // bytes, for all threads together
constexpr double kCellStepsPerThread = 1e5;       // less work does not repay starting a thread

template <class Layout>
struct Worker {
  Team team;
  Layout layout;
  Schedule<Layout> schedule;
  Worker(const ChProblem& p, int threads) : team(threads), layout(p, team), schedule(p, layout) {}
};

// Threads take whole groups of images, or, with `within_image`, share each image in turn.
template <class Layout>
void run(const ChProblem& p, int threads, bool within_image) {
  const int64_t groups = (p.images + Layout::kImages - 1) / Layout::kImages;
  Team team(within_image ? 1 : std::min<int64_t>(threads, groups));
  std::vector<std::unique_ptr<Worker<Layout>>> workers(team.size());
  std::atomic<int64_t> failed_group{groups};
  team.for_each(groups, [&](int64_t group, int rank) {
    if (group > failed_group || cancelled(p)) return;
    auto& worker = workers[rank];
    if (!worker) worker = std::make_unique<Worker<Layout>>(p, within_image ? threads : 1);
    worker->layout.load(group * Layout::kImages);
    const bool finished = p.grad_result ? worker->schedule.backward(kTapeBudget / team.size())
                                        : worker->schedule.forward();
    worker->layout.store();
    if (!finished) failed_group = group;
  });
}

// The layout follows from the problem alone, so that results do not depend on the thread count.
template <class V>
void choose_layout(const ChProblem& p) {
  constexpr int kLanes = Lanes<V>::kCount;
  const Grid grid(p);
  const int64_t cells = grid.cells();
  double work = 0;
  for (int stage = 0; stage < p.stages; ++stage) work += 1.0 * p.steps[stage] * cells * p.images;
  const int threads =
      static_cast<int>(std::max(1.0, std::min<double>(p.threads, work / kCellStepsPerThread)));

  const bool lines_in_lanes = !p.sequential && (p.movable || cells > grid.longest());
  const bool small = cells <= (p.movable && lines_in_lanes ? 64 * 64 : 192 * 192);
  const bool fills_lanes = p.images > (lines_in_lanes ? std::max(1, kLanes / 4) : 1);
  if (small && fills_lanes) {
    run<ImageLanes<V>>(p, threads, false);
  } else if (lines_in_lanes) {
    run<LineLanes<V>>(p, threads, cells > 128 * 128 && p.images < 4 * threads);
  } else {
    run<ImageLanes<Real<V>>>(p, threads, false);
  }
}

}  // namespace
}  // namespace ch

// The backward pass if `grad_result` is set, else the forward pass.
CH_EXPORT int32_t ch_solve(const ChProblem* p) {
  return ch::guarded([p] {
    p->is_double ? ch::choose_layout<ch::Doubles>(*p) : ch::choose_layout<ch::Floats>(*p);
  });
}

CH_EXPORT int64_t ch_problem_bytes() { return sizeof(ChProblem); }

// 2 for AVX-512, 1 for AVX2, else 0. Ask the portable build.
CH_EXPORT int32_t ch_instruction_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
              __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
  return 0;
#endif
}
