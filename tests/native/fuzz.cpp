// Seeded random shapes, masks and settings through the CPU library, to be run under sanitizers.
// The arguments name the libraries to load, from the portable one up; without any, one is linked
// in. Arrays have their exact sizes, and every result must be the same on one thread and on three.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>
#include <vector>

#include "../../csrc/cpu/grain/api.h"
#include "../../csrc/cpu/steady/api.h"
#include "../../csrc/cpu/textured/api.h"
#include "../../csrc/stepping/api.h"

#if defined(_WIN32)
#define NOMINMAX
#include <windows.h>
#else
#include <dlfcn.h>
#endif

namespace {

int32_t (*ch_solve)(const ChProblem*);
int32_t (*ch_restore)(const ChProblem*, ChImages*, const ChRestore*);
int32_t (*ch_fill)(ChImages*, const ChFill*);
int32_t (*ch_texture)(ChImages*, ChTexture*);
int32_t (*ch_match)(const ChMatch*);

template <class T>
constexpr ChPixelType kType = sizeof(T) == 8 ? kChFloat64 : kChFloat32;

template <class Function>
void find(const char* path, const char* name, Function& function) {
#if defined(_WIN32)
  function = reinterpret_cast<Function>(GetProcAddress(LoadLibraryA(path), name));
#else
  function = reinterpret_cast<Function>(dlsym(dlopen(path, RTLD_NOW), name));
#endif
  if (function) return;
  std::fprintf(stderr, "%s cannot be loaded from %s\n", name, path ? path : "this program");
  std::exit(1);
}

// The same call on small whole numbers of another type. As halves they are tiny, but finite.
template <class T>
void fill_other_type(ChImages images, ChFill fill, int32_t type, const std::vector<uint8_t>& bytes,
                     std::vector<T>& all) {
  const auto run = [&](auto zero) {
    std::vector<decltype(zero)> pixels(bytes.begin(), bytes.end()), result(bytes.size());
    images.pixel_type = type, images.pixels = pixels.data(), images.result = result.data();
    fill.guess = nullptr;
    if (ch_fill(&images, &fill) != kChOk) std::exit(1);
    all.insert(all.end(), result.begin(), result.end());
  };
  type == kChInt32 ? run(int32_t{}) : run(uint16_t{});
}

// Everything that one case computes. Steps that did not converge have no result to compare, and are
// counted in `unsettled`.
template <class T>
std::vector<T> run_case(unsigned seed, int threads, int& unsettled) {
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
  p.dims = seed % 2 ? 2 : 1 + below(3);
  p.images = large || below(2) ? 1 + below(2) : 1 + below(20);
  size_t cells = 1;
  for (int axis = 0; axis < 3; ++axis) {
    const int longest[] = {300, 40, 9}, beyond_lanes[] = {70000, 330, 42};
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
      if (std::isfinite(value)) continue;
      ++unsettled;
      return false;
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
  if (converged()) {
    require(ch_solve(&reverse));
    for (const auto& values :
         {result, grad_start, grad_target, grad_fidelity, grad_epsilon, grad_dt})
      keep(values);
  }

  // Thin damage leaves most of a plane's bricks out.
  for (size_t i = 0, rarity = 1 + below(2) * below(40); i < total; ++i)
    mask[i] *= i / run % rarity == 0;
  std::vector<uint8_t> bytes(total), byte_result(total), ignore(total);
  for (uint8_t& byte : bytes) byte = below(256);
  for (uint8_t& flag : ignore) flag = below(12) == 0;
  std::vector<double> known_range(2 * p.images);
  const bool is_byte = !p.is_double && below(2);
  ChImages images{};
  images.pixel_type = is_byte ? kChUint8 : kType<T>;
  images.dims = p.dims;
  images.threads = threads;
  images.count = p.images;
  images.channels = below(3) ? p.images : 1;
  const int64_t plane = cells;
  const ChStrides planar{images.channels * plane, plane, 1},
      interleaved{planar.picture, 1, images.channels};
  const bool one_mask = below(2);
  images.pixel_strides = images.ignore_strides = planar;
  images.mask_strides = one_mask ? ChStrides{0, 0, 1} : planar;
  std::copy_n(p.size, 3, images.size);
  images.pixels = is_byte ? static_cast<const void*>(bytes.data()) : start.data();
  images.result = is_byte ? static_cast<void*>(byte_result.data()) : result.data();
  images.mask = mask.data();
  images.known_range = known_range.data();
  const auto keep_pixels = [&] {
    keep(result);
    all.insert(all.end(), byte_result.begin(), byte_result.end());
  };
  const ChRestore preset{below(3) > 0,
                         1.5,
                         0.24,
                         2.5,
                         {0.75, 0.99},
                         {{1, 0, 1, 1}, {1, 0, 1, 0}, {1, 0, 4, 0}},
                         pinned ? nullptr : fidelity.data()};
  p.degenerate = p.logarithmic = false;
  report.assign(p.images * (kChReportSize + p.stages), 0);
  p.report = report.data();
  require(ch_restore(&p, &images, &preset));
  if (converged()) keep_pixels();
  std::fill(result.begin(), result.end(), 0);

  images.ignore = below(3) ? nullptr : ignore.data();
  const bool smooth = !large && below(4) == 0;
  // The presets' own constants would reach fewer paths, and take longer.
  const auto between = [&](double low, double high) -> double { return uniform(1, low, high)[0]; };
  const auto visit = [&] {
    return ChRelaxation{1 + below(4), between(0.05, 0.2), between(0, 3), between(0.01, 0.3),
                        1 + below(2)};
  };
  const ChSteering steering{between(0, 4), between(0, 0.01), between(0.05, 0.1), between(0.3, 0.4),
                            1e-3,          between(1, 50)};
  const bool in_bricks = p.dims == 2 && !smooth;
  const ChSteered steered{
      {visit(), visit()}, {visit(), visit()}, in_bricks && below(3), between(1, 3),
      below(6),           below(4),           between(1, 1.3),       steering};
  const ChSmooth gradients{
      1 + below(3),  1 + below(4), between(0.05, 0.2), between(0.01, 0.1), 1e-2, 1e-2, 500,
      1 + below(50), 0.05};
  std::vector<uint8_t> unfinished(images.count);
  ChFill fill{};
  fill.unfinished = unfinished.data();
  fill.passes = 1 + below(3);
  fill.tone = smooth ? kChGrey : below(3);
  fill.clamps = !smooth;
  fill.shares_tone = below(2);
  fill.tape_bytes = below(2) << below(24);
  fill.dirichlet_rule = {smooth ? 1e30 : between(2, 20), between(0.1, 1), 1e-12};
  fill.contrast = 4;
  for (double& size : fill.spacing) size = below(4) ? 1 : 3;
  fill.steered = smooth ? nullptr : &steered;
  fill.smooth = smooth ? &gradients : nullptr;
  fill.guess = smooth || below(4) ? nullptr : target.data();
  require(ch_fill(&images, &fill));
  keep_pixels();
  for (size_t i = 0; i < total && !is_byte; ++i) {
    const bool known = !mask[one_mask ? i % cells : i];
    const bool right = known ? result[i] == start[i] : smooth || std::abs(result[i]) <= 1;
    require(right ? kChOk : kChInternalError);
  }
  if (in_bricks) {
    if (below(2)) images.pixel_strides = interleaved;
    images.mask_strides = one_mask ? images.mask_strides : interleaved;
    images.ignore_strides = below(2) ? interleaved : ChStrides{0, 0, 1};
    require(ch_fill(&images, &fill));
    keep_pixels();
    fill_other_type(images, fill, kChUint16 + below(5), bytes, all);
  }
  if (is_byte) return all;
  fill.grad_result = target.data();
  fill.grad_pixels = grad_start.data();
  fill.grad_guess = grad_target.data();
  require(ch_fill(&images, &fill));
  keep(grad_start);
  keep(grad_target);
  for (T value : all) require(std::isfinite(value) ? kChOk : kChInternalError);
  return all;
}

// The textured rounds on noise, with small tiles; and grain's search on the same noise.
template <class T>
void add_texture_case(unsigned seed, int threads, std::vector<T>& all) {
  std::mt19937 random(seed);
  const auto below = [&](int bound) { return static_cast<int>(random() % bound); };
  const int height = 3 + below(36), width = 3 + below(60), channels = 1 + below(3);
  const int total = channels * height * width, rarity = 2 + below(60), levels = 2 + below(200);
  std::vector<T> pixels(total), result(total);
  std::vector<uint8_t> mask(total), ignore(total);
  for (int i = 0; i < total; ++i) {
    pixels[i] = below(levels), mask[i] = below(rarity) == 0, ignore[i] = below(300) == 0;
  }
  std::vector<double> known_range(2 * channels);
  ChImages images{};
  images.pixel_type = kType<T>, images.dims = 2, images.threads = threads;
  images.count = images.channels = channels;
  images.pixel_strides = images.mask_strides = images.ignore_strides = {0, height * width, 1};
  images.size[0] = 1, images.size[1] = height, images.size[2] = width;
  images.pixels = pixels.data(), images.mask = mask.data(), images.result = result.data();
  images.ignore = below(2) ? ignore.data() : nullptr, images.known_range = known_range.data();
  ChRound rounds[2];
  for (ChRound& round : rounds) {
    const int side = std::min({3 + below(6), height, width}), stride = 3 + below(3);
    round = {side, stride, below(stride), 1 + below(40), 3, 0.02, 0.1, 0.1, 1};
  }
  const ChPatches patches{1 + below(15), 16 + below(32), below(3), 1, 1, 0.5, 1.1, 1e3, 10,
                          1e6,           1e-18};
  ChTexture texture{2, below(2), channels, patches, rounds, 0, 0};
  bool right = ch_texture(&images, &texture) == kChOk && texture.done == texture.total;
  for (int i = 0; i < total; ++i) {
    right &= mask[i] ? result[i] >= 0 && result[i] < levels : result[i] == pixels[i];
  }

  const int side = 1 + below(3), reach = 1 + below(std::min(height, width) - side + 1);
  const std::vector<float> field(pixels.begin(), pixels.begin() + height * width);
  const int64_t corner[2] = {height - side - reach + 1, width - side - reach + 1};
  std::vector<float> costs(reach * reach);
  const ChMatch match{threads, side,         reach,        1,           height, width, field.data(),
                      corner,  field.data(), field.data(), costs.data()};
  if (!right || ch_match(&match) != kChOk) {
    std::fprintf(stderr, "texture case %u failed\n", seed);
    std::exit(1);
  }
  all.insert(all.end(), result.begin(), result.end());
  all.insert(all.end(), costs.begin(), costs.end());
}

template <class T>
bool check(unsigned seed, int& unsettled) {
  std::vector<T> one = run_case<T>(seed, 1, unsettled), three = run_case<T>(seed, 3, unsettled);
  add_texture_case(seed, 1, one);
  add_texture_case(seed, 3, three);
  return one.size() == three.size() &&
         std::memcmp(one.data(), three.data(), one.size() * sizeof(T)) == 0;
}

int check_library(const char* path) {
  find(path, "ch_solve", ch_solve);
  find(path, "ch_restore", ch_restore);
  find(path, "ch_fill", ch_fill);
  find(path, "ch_texture", ch_texture);
  find(path, "ch_match", ch_match);
  constexpr int kCases = 200;
  int unsettled = 0;
  for (unsigned seed = 0; seed < kCases; ++seed) {
    if (seed % 3 ? check<float>(seed, unsettled) : check<double>(seed, unsettled)) continue;
    std::fprintf(stderr, "case %u depends on the thread count\n", seed);
    return 1;
  }
  constexpr int kSteppings = 4 * kCases;  // ch_solve and ch_restore, on one thread and on three
  std::printf("%d cases are clean; %d of their %d time steppings did not converge\n", kCases,
              unsettled, kSteppings);
  return unsettled > kSteppings / 10;
}

}  // namespace

int main(int count, char** paths) {
  int failed = count == 1 && check_library(nullptr);
  int32_t (*instruction_level)() = nullptr;
  if (count > 1) find(paths[1], "ch_instruction_level", instruction_level);
  for (int k = 1; k < count; ++k) {
    if (k - 1 > instruction_level()) {
      std::printf("%s is skipped, as this processor cannot run it\n", paths[k]);
    } else {
      failed |= check_library(paths[k]);
    }
  }
  return failed;
}
