// The range of each image's known pixels, and on request their first two moments.
#pragma once

#include <limits>
#include <vector>

#include "pixels.h"
#include "status.h"
#include "team.h"

namespace ch {

template <class T>
struct Interval {
  T low, high;

  // Halved first, so that no finite range overflows.
  T middle() const { return high / 2 + low / 2; }
  T half() const {
    const T half = high / 2 - low / 2;
    return half < std::numeric_limits<T>::min() ? 1 : half;
  }
};

template <class T>
struct Survey {
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();
  T low = kInfinity, high = -kInfinity;
  T poison = 0;                                   // NaN once a known pixel is not finite
  double count = 0, sum = 0, sum_of_squares = 0;  // with the range mapped to [-1, 1]

  bool blank() const { return low > high; }
  Interval<T> own_range() const { return blank() ? Interval<T>{0, 0} : Interval<T>{low, high}; }
  Interval<T> range(const ChImages& images) const {
    if (!images.has_range) return own_range();
    return {static_cast<T>(images.low), static_cast<T>(images.high)};
  }

  void add(const Survey& other) {
    low = min(low, other.low);
    high = max(high, other.high);
    poison += other.poison;
    count += other.count;
    sum += other.sum;
    sum_of_squares += other.sum_of_squares;
  }
};

template <class Pixel, class T = Working<Pixel>>
Survey<T> find_range(const PixelView<Pixel>& plane, int64_t cells, const Survey<T>&) {
  using V = Vector<T>;
  if constexpr (std::is_same_v<Pixel, uint8_t>) {
    if (plane.mask && !plane.ignore && cells >= 256) {  // bytes go four times as fast as such
      uint8_t low = 255, high = 0;
      for (int64_t i = 0; i < cells; ++i) {
        const uint8_t hidden = plane.mask[i] ? 255 : 0;
        low = min<uint8_t>(low, plane.pixels[i] | hidden);
        high = max<uint8_t>(high, plane.pixels[i] & ~hidden);
      }
      return low > high ? Survey<T>{} : Survey<T>{static_cast<T>(low), static_cast<T>(high)};
    }
  }
  V low = splat<V>(INFINITY), high = -low, poison{};
  plane.for_each_vector(0, cells, [&](int64_t, V x, auto known) CH_LAMBDA {
    low = known ? min(low, x) : low;
    high = known ? max(high, x) : high;
    poison = known ? poison + (x - x) : poison;
  });
  Survey<T> piece;
  for (int lane = 0; lane < Lanes<V>::kCount; ++lane) {
    piece.add({low[lane], high[lane], poison[lane]});
  }
  return piece;
}

template <class Pixel, class T = Working<Pixel>>
Survey<T> find_moments(const PixelView<Pixel>& plane, int64_t cells, const Survey<T>& whole) {
  using V = Vector<T>;
  const T middle = whole.own_range().middle(), half = whole.own_range().half();
  V count{}, sum{}, squares{};
  plane.for_each_vector(0, cells, [&](int64_t, V x, auto known) CH_LAMBDA {
    x = known ? (x - middle) / half : V{};
    count = known ? count + 1 : count;
    sum += x;
    squares += x * x;
  });
  Survey<T> piece;
  for (int lane = 0; lane < Lanes<V>::kCount; ++lane) {
    piece.count += count[lane];
    piece.sum += sum[lane];
    piece.sum_of_squares += squares[lane];
  }
  return piece;
}

// Also writes the known ranges and their note. Returns nothing if a known pixel is not finite.
// chunk(image, first cell, count, rank) is those cells as a PixelView.
template <class Pixel, class Chunk, class T = Working<Pixel>>
std::vector<Survey<T>> survey(ChImages& images, Team& team, bool with_moments, Chunk chunk) {
  // Pieces have a fixed size, so that sums do not depend on the thread count. Channels that
  // alternate in memory are read together.
  const int64_t together = images.pixel_strides.cell,
                piece = max<int64_t>(256, (1 << 15) / together);
  const int64_t cells = cells_of(images), pieces = (cells + piece - 1) / piece;
  const int64_t per_task = together * max<int64_t>(1, piece / cells), total = images.count * pieces;
  std::vector<Survey<T>> parts(total), wholes(images.count);
  const auto image_of = [=](int64_t k) { return k / together / pieces * together + k % together; };
  const auto pass = [&](auto find) {
    team.for_each((total + per_task - 1) / per_task, [&](int64_t task, int rank) {
      for (int64_t k = task * per_task; k < min(total, (task + 1) * per_task); ++k) {
        const int64_t image = image_of(k), first = k / together % pieces * piece;
        const int64_t count = min(piece, cells - first);
        parts[k] = find(chunk(image, first, count, rank), count, wholes[image]);
      }
    });
    for (int64_t k = 0; k < total; ++k) wholes[image_of(k)].add(parts[k]);
  };
  pass(find_range<Pixel>);

  const double margin = (images.high - images.low) * images.margin;
  bool usable = true;
  double* out = images.known_range;
  for (const Survey<T>& whole : wholes) {
    *out++ = whole.poison == 0 ? whole.low : whole.poison;
    *out++ = whole.high;
    usable &= whole.poison == 0;
    const bool outside = whole.low < images.low - margin || whole.high > images.high + margin;
    if (!usable || whole.blank() || (images.has_range && outside)) note(images, kChOddRange);
  }
  if (!usable) return {};
  if (with_moments) pass(find_moments<Pixel>);
  return wholes;
}

template <class Pixel>
auto survey(ChImages& images, Team& team, bool with_moments) {
  return survey<Pixel>(images, team, with_moments, [&](int64_t image, int64_t first, int64_t, int) {
    return PixelView<Pixel>(images, image, first);
  });
}

template <class Pixel, class T = Working<Pixel>>
bool is_two_valued(const PixelView<Pixel>& plane, int64_t cells, const Survey<T>& known) {
  using V = Vector<T>;
  // Most images show a third value within their first chunk.
  for (int64_t begin = 0, length = 256; begin < cells; begin += length, length *= 2) {
    V others{};
    plane.for_each_vector(begin, min(cells, begin + length), [&](int64_t, V x, auto is) CH_LAMBDA {
      others = is & (x > known.low) & (x < known.high) ? splat<V>(1) : others;
    });
    if (!Lanes<V>::all_at_most(others, V{})) return false;
  }
  return true;
}

}  // namespace ch
