// The range and the first two moments of each image's known pixels; see Survey in
// torch_ch/_op/scaling.py.
#include <algorithm>
#include <cstring>
#include <limits>
#include <vector>

#include "../grid.h"
#include "solve.h"
#include "status.h"

namespace ch {
namespace {

constexpr int kPiece = 1 << 15;  // cells; fixed, so that sums do not depend on the thread count

template <class T>
using Vector = std::conditional_t<sizeof(T) == 4, Floats, Doubles>;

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

// Calls visit(vector) on the pixels, with `neutral` in place of the damage and past the end.
template <class T, class Pixel, class Visit>
CH_INLINE void for_each_vector(const Pixel* pixels, const uint8_t* damaged, int count, T neutral,
                               Visit visit) {
  constexpr int kLanes = Lanes<Vector<T>>::kCount, kStrip = 1024;
  T strip[kStrip + kLanes];
  for (int first = 0; first < count; first += kStrip) {
    const int length = min(kStrip, count - first);
    for (int i = 0; i < length; ++i) {
      const T x = pixels[first + i];
      strip[i] = damaged[first + i] ? neutral : x;
    }
    std::fill_n(strip + length, kLanes, neutral);
    for (int i = 0; i < length; i += kLanes) {
      Vector<T> x;
      std::memcpy(&x, strip + i, sizeof x);
      visit(x);
    }
  }
}

template <class T, class Pixel>
Tally<T> find_range(const Pixel* pixels, const uint8_t* damaged, int count) {
  const auto* known = static_cast<const uint8_t*>(std::memchr(damaged, 0, count));
  Tally<T> piece;
  if (!known) return piece;
  const T sample = pixels[known - damaged];
  Vector<T> low = splat<Vector<T>>(sample), high = low, poison{};
  for_each_vector(pixels, damaged, count, sample, [&](Vector<T> x) CH_LAMBDA {
    low = min(low, x);
    high = max(high, x);
    poison += x - x;
  });
  for (int lane = 0; lane < Lanes<Vector<T>>::kCount; ++lane) {
    piece.add({low[lane], high[lane], poison[lane]});
  }
  return piece;
}

template <class T, class Pixel>
void find_moments(const Pixel* pixels, const uint8_t* damaged, int count, const Tally<T>& whole,
                  Tally<T>& piece) {
  const T middle = whole.high / 2 + whole.low / 2, half = whole.high / 2 - whole.low / 2;
  const T divisor = half < std::numeric_limits<T>::min() ? 1 : half;
  Vector<T> sum{}, squares{};
  for_each_vector(pixels, damaged, count, middle, [&](Vector<T> x) CH_LAMBDA {
    x = (x - middle) / divisor;
    sum += x;
    squares += x * x;
  });
  piece.count = std::count(damaged, damaged + count, 0);
  for (int lane = 0; lane < Lanes<Vector<T>>::kCount; ++lane) {
    piece.sum += sum[lane];
    piece.sum_of_squares += squares[lane];
  }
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
