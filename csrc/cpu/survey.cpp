// The range and the first two moments of each image's known pixels; see Survey in
// torch_ch/_op/scaling.py.
#include <limits>
#include <vector>

#include "../grid.h"
#include "solve.h"
#include "status.h"

namespace ch {
namespace {

constexpr int kPiece = 1 << 15;  // cells; fixed, so that sums do not depend on the thread count
constexpr int kWidth = 64;       // separate accumulators, which lets the compiler vectorise

template <class T>
struct Tally {
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();
  T low = kInfinity, high = -kInfinity;
  T poison = 0;  // NaN once a known pixel is not finite
  double count = 0, sum = 0, sum_of_squares = 0;

  void add(const Tally& other) {
    low = min(low, other.low);
    high = max(high, other.high);
    poison += other.poison;
    count += other.count;
    sum += other.sum;
    sum_of_squares += other.sum_of_squares;
  }
};

template <class Visit>
CH_INLINE void in_strips(int count, Visit visit) {
  int i = 0;
  for (; i + kWidth <= count; i += kWidth) {
    for (int k = 0; k < kWidth; ++k) visit(i + k, k);
  }
  for (int k = 0; k < count - i; ++k) visit(i + k, k);
}

template <class T, class Combine>
CH_INLINE T fold(T (&values)[kWidth], Combine combine) {
#pragma GCC unroll 6
  for (int half = kWidth / 2; half; half /= 2) {
    for (int k = 0; k < half; ++k) values[k] = combine(values[k], values[k + half]);
  }
  return values[0];
}

template <class T, class Pixel>
Tally<T> find_range(const Pixel* pixels, const uint8_t* damaged, int count) {
  constexpr T kInfinity = Tally<T>::kInfinity;
  T low[kWidth], high[kWidth], poison[kWidth] = {};
  std::fill_n(low, kWidth, kInfinity);
  std::fill_n(high, kWidth, -kInfinity);
  in_strips(count, [&](int i, int k) CH_LAMBDA {
    const T x = pixels[i];
    low[k] = min(damaged[i] ? kInfinity : x, low[k]);
    high[k] = max(damaged[i] ? -kInfinity : x, high[k]);
    poison[k] += damaged[i] ? 0 : x - x;
  });
  return {fold(low, min<T>), fold(high, max<T>), fold(poison, std::plus<T>())};
}

template <class T, class Pixel>
void find_moments(const Pixel* pixels, const uint8_t* damaged, int count, const Tally<T>& whole,
                  Tally<T>& piece) {
  const T middle = whole.high / 2 + whole.low / 2, half = whole.high / 2 - whole.low / 2;
  const T divisor = half < std::numeric_limits<T>::min() ? 1 : half;
  T known[kWidth] = {}, sum[kWidth] = {}, squares[kWidth] = {};
  in_strips(count, [&](int i, int k) CH_LAMBDA {
    const T scaled = (pixels[i] - middle) / divisor, x = damaged[i] ? 0 : scaled;
    known[k] += damaged[i] ? T{0} : T{1};
    sum[k] += x;
    squares[k] += x * x;
  });
  piece.count = fold(known, std::plus<T>());
  piece.sum = fold(sum, std::plus<T>());
  piece.sum_of_squares = fold(squares, std::plus<T>());
}

template <class T, class Pixel>
void survey(const ChProblem& p, const ChImages& images) {
  const int64_t cells = Grid(p).cells(), pieces = (cells + kPiece - 1) / kPiece;
  const int64_t per_task = max<int64_t>(1, kPiece / cells), total = p.images * pieces;
  std::vector<Tally<T>> parts(total), wholes(p.images);
  Team team(useful_threads(p));
  const auto pass = [&](auto visit) {
    team.for_each((total + per_task - 1) / per_task, [&](int64_t task, int) {
      for (int64_t k = task * per_task; k < min(total, (task + 1) * per_task); ++k) {
        const int64_t image = k / pieces, first = k % pieces * kPiece;
        visit(static_cast<const Pixel*>(images.pixels) + image * cells + first,
              images.mask + image * images.mask_stride + first,
              static_cast<int>(min<int64_t>(kPiece, cells - first)), wholes[image], parts[k]);
      }
    });
    for (int64_t k = 0; k < total; ++k) wholes[k / pieces].add(parts[k]);
  };
  pass([](const Pixel* pixels, const uint8_t* damaged, int count, const Tally<T>&,
          Tally<T>& piece) { piece = find_range<T>(pixels, damaged, count); });
  if (images.coarse_to_fine) pass(find_moments<T, Pixel>);
  T* out = static_cast<T*>(images.survey);
  for (const Tally<T>& whole : wholes) {
    *out++ = whole.poison == 0 ? whole.low : whole.poison;
    *out++ = whole.high;
    *out++ = whole.sum / whole.count;
    *out++ = whole.sum_of_squares / whole.count;
  }
}

}  // namespace
}  // namespace ch

// The moments are found only if `coarse_to_fine` is set.
CH_EXPORT int32_t ch_survey(const ChProblem* p, const ChImages* images) {
  return ch::guarded([=] {
    if (images->is_byte) return ch::survey<float, uint8_t>(*p, *images);
    p->is_double ? ch::survey<double, double>(*p, *images) : ch::survey<float, float>(*p, *images);
  });
}
