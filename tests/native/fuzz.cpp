// Seeded random shapes, masks and settings through the CPU library, to be run under sanitizers.
// Arrays have their exact sizes, and every result must be the same on one thread and on three.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "../../csrc/api.h"

extern "C" int32_t ch_solve(const ChProblem*);
extern "C" int32_t ch_survey(const ChProblem*, const ChImages*);
extern "C" int32_t ch_restore(const ChProblem*, const ChImages*);

namespace {

// Everything that one case computes, or nothing if it did not converge.
template <class T>
std::vector<T> run_case(unsigned seed, int threads) {
  std::mt19937 random(seed);
  const auto below = [&](int bound) { return static_cast<int>(random() % bound); };
  const auto uniform = [&](size_t count, double low, double high) {
    std::vector<T> values(count);
    for (T& value : values) value = low + (high - low) * (random() / 4294967296.0);
    return values;
  };
  const auto require = [seed](int32_t status) {
    if (status == kChOk) return;
    std::fprintf(stderr, "case %u: status %d\n", seed, status);
    std::exit(1);
  };

  const bool large = seed % 37 == 0;
  ChProblem p{};
  p.is_double = sizeof(T) == 8;
  p.dims = 1 + below(3);
  p.images = large || below(2) ? 1 + below(2) : 1 + below(20);
  size_t cells = 1;
  for (int axis = 0; axis < 3; ++axis) {
    const int longest[] = {300, 40, 9}, beyond_lanes[] = {70000, 270, 42};
    const int size = large ? beyond_lanes[p.dims - 1] + below(9) : 1 + below(longest[p.dims - 1]);
    cells *= p.size[axis] = axis < 3 - p.dims ? 1 : size;
    p.dx[axis] = 0.7 + 0.3 * below(3);
  }
  const bool pinned = below(2);
  p.sequential = below(4) == 0;
  p.degenerate = !pinned && !large && below(3) == 0;
  p.logarithmic = !pinned && !large && below(3) == 0;
  p.theta = 0.3;
  p.theta_c = 1;
  p.tolerance = 1e-4;
  p.max_iterations = below(10) ? 120 : 2;
  p.threads = threads;
  p.stages = 1 + below(2);
  std::vector<int64_t> steps(p.stages);
  for (int64_t& count : steps) count = large ? 2 : below(4);
  p.steps = steps.data();

  const size_t total = p.images * cells, per_stage = p.images * p.stages;
  const auto epsilon = uniform(per_stage, 0.3, 3),
             dt = uniform(per_stage, 1e-3, below(5) ? 0.2 : 9);
  const auto start = uniform(total, -1, 1), target = uniform(total, -1, 1);
  const auto fidelity = uniform(total, 0, 50);
  std::vector<uint8_t> mask(total);
  const int share = below(12), run = 1 + below(30);
  for (size_t i = 0; i < total; ++i) mask[i] = i % run ? mask[i - 1] : 255 * (below(10) < share);
  std::vector<T> result(total), report(p.images * kChReportSize), all;
  const auto keep = [&](const std::vector<T>& values) {
    all.insert(all.end(), values.begin(), values.end());
  };
  const auto converged = [&] {
    for (T value : report) {
      if (!std::isfinite(value)) return false;
    }
    return true;
  };
  p.epsilon = epsilon.data();
  p.dt = dt.data();
  p.start = start.data();
  p.target = pinned ? nullptr : target.data();
  p.fidelity = pinned ? nullptr : fidelity.data();
  p.movable = pinned ? mask.data() : nullptr;
  p.result = result.data();
  p.report = report.data();
  require(ch_solve(&p));
  if (!converged()) return {};
  keep(result);

  ChProblem reverse = p;
  std::vector<T> grad_start(total), grad_target(total), grad_fidelity(total);
  std::vector<T> grad_epsilon(per_stage), grad_dt(per_stage);
  reverse.result = nullptr;
  reverse.grad_result = target.data();
  reverse.grad_start = grad_start.data();
  reverse.grad_target = pinned || below(2) ? nullptr : grad_target.data();
  reverse.grad_fidelity = pinned || below(2) ? nullptr : grad_fidelity.data();
  reverse.grad_epsilon = grad_epsilon.data();
  reverse.grad_dt = grad_dt.data();
  require(ch_solve(&reverse));
  for (const auto& grad : {grad_start, grad_target, grad_fidelity, grad_epsilon, grad_dt})
    keep(grad);

  std::vector<T> survey(4 * p.images), scaling;
  std::vector<uint8_t> bytes(total), byte_result(total);
  for (uint8_t& byte : bytes) byte = below(256);
  ChImages images{};
  images.is_byte = !p.is_double && below(2);
  for (int64_t image = 0; image < p.images; ++image) {
    const T middle = images.is_byte ? 127.5 : 0, half = images.is_byte ? 127.5 : 1;
    scaling.insert(scaling.end(), {middle, half, 1, 0, 1, middle - half, middle + half, 0});
  }
  images.coarse_to_fine = below(3) > 0;
  images.confidence = 1.5;
  images.movable_below = 0.24;
  images.mask_stride = below(2) * cells;
  images.pixels = images.is_byte ? static_cast<const void*>(bytes.data()) : start.data();
  images.result = images.is_byte ? static_cast<void*>(byte_result.data()) : result.data();
  images.mask = mask.data();
  images.survey = survey.data();
  images.scaling = scaling.data();
  images.fidelity = pinned ? nullptr : fidelity.data();
  p.degenerate = p.logarithmic = false;
  require(ch_survey(&p, &images));
  require(ch_restore(&p, &images));
  if (!converged()) return {};
  keep(survey);
  keep(result);
  all.insert(all.end(), byte_result.begin(), byte_result.end());
  return all;
}

template <class T>
bool check(unsigned seed, int& converged) {
  const std::vector<T> one = run_case<T>(seed, 1), three = run_case<T>(seed, 3);
  converged += !one.empty();
  return one.size() == three.size() &&
         (one.empty() || std::memcmp(one.data(), three.data(), one.size() * sizeof(T)) == 0);
}

}  // namespace

int main() {
  constexpr int kCases = 200;
  int converged = 0;
  for (unsigned seed = 0; seed < kCases; ++seed) {
    if (seed % 3 ? check<float>(seed, converged) : check<double>(seed, converged)) continue;
    std::fprintf(stderr, "case %u depends on the thread count\n", seed);
    return 1;
  }
  std::printf("%d cases are clean; %d of them converged\n", kCases, converged);
  return converged < kCases * 3 / 4;
}
