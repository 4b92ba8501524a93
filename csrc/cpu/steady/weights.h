// Steers a canvas: from u to the weights of L, and back for the gradient.
// torch_ch/_steady/steering.py states it. Here a block is numbered by its upper left pixel.
#pragma once

#include <tuple>

#include "block.h"
#include "canvas.h"
#include "relaxation.h"

namespace ch {

// The arrays of a canvas. Without a tape, the steps reuse the steering's arrays to stay in cache.
enum Slot {
  kU,
  kMovable,
  kWhole,
  kStructure,  // four, of which one is spare
  kSpare = kStructure + 4,
  kForwardSlots,
  kTrace = kForwardSlots,
  kOwnScale,
  kOwnChange,
  kOwnEdges,
  kGradEdges = kOwnEdges + 4,
  kGradU = kGradEdges + 4,
  kGradSpare,  // six
  kAllSlots = kGradSpare + 6
};

// A block holds the weights of its top, its left side and its diagonals.
enum Edge { kEast, kSouth, kFalling, kRising };

template <class T>
class Weights {
 public:
  using V = Vector<T>;

  Weights(const Canvas<T>& canvas, const Lattice& lattice, const Relaxation& how)
      : canvas_(canvas),
        twice_(how.blurs == 2),
        links_(lattice.links),
        s_{static_cast<T>(how.eta),
           static_cast<T>(lattice.finest() / lattice.spacing[2]),
           static_cast<T>(lattice.finest() / lattice.spacing[1]),
           static_cast<T>(how.steering.trust),
           static_cast<T>(how.steering.trace_floor),
           static_cast<T>(how.steering.damping),
           static_cast<T>(how.steering.inverse_damping)} {}

  // Of the pixels that it reads.
  Margin widest() const { return twice_ ? kWithin8 : kWithin6; }

  CH_OUTLINE void read(const Stored<T> level, const uint8_t* movable) const {
    V *u = array(kU), *moves = array(kMovable), *whole = array(kWhole);
    canvas_.for_each(widest(), [&](const Spot& at) CH_LAMBDA {
      const size_t cell = canvas_.cell(at);
      const int count = canvas_.to_row_end(at);
      u[at.own] = level(cell, count);
      moves[at.own] = load_flags<V>(movable + cell, count);
      if (at.y + 1 == canvas_.all().bottom) return;
      V closed = joined_east(at);
      if (links_ && count > 1) {
        closed *= joined_east(at.below()) * joined_south(at) * joined(1, cell + 1, count - 1);
      }
      whole[at.own] = closed;
    });
  }

  CH_OUTLINE void steer(V* edges, V* trace) const {
    const Steering<T> s = s_;
    const Slopes slopes = this->slopes();
    V *raw_xx = array(kStructure), *raw_xy = array(kStructure + 1), *raw_yy = array(kStructure + 2);
    canvas_.for_each(widest(), [=](const Spot& at) CH_LAMBDA {
      const auto [gx, gy, trust] = slopes.of(at);
      raw_xx[at.own] = trust * gx * gx;
      raw_xy[at.own] = trust * gx * gy;
      raw_yy[at.own] = trust * gy * gy;
    });
    for (int k = 2; k >= 0; --k) {
      if (twice_) blur(array(kStructure + k), array(kSpare), kWithin6);
      blur(array(twice_ ? kSpare : kStructure + k), blurred(k), kWithin4);
    }
    if (twice_) canvas_.clear(kWithin6, kSpare, 1);
    const V *xx = blurred(0), *xy = blurred(1), *yy = blurred(2), *whole = array(kWhole);
    blur_of([=](std::ptrdiff_t i) CH_LAMBDA { return xx[i] + yy[i]; }, trace, kWithin2);

    // A broken block's edges have the weights of A = I, so those are taken out and added to all.
    const T across = s.along_x * s.along_x, down = s.along_y * s.along_y;
    const size_t pitch = canvas_.pitch();
    V *east = edges + kEast * pitch, *south = edges + kSouth * pitch, *vertical = array(kSpare);
    V *falling = edges + kFalling * pitch, *rising = edges + kRising * pitch;
    canvas_.for_each_run(kWithin2, [&](Spot at, int rows) CH_LAMBDA {
      for (V above{}; rows > 0; --rows, at = at.below()) {
        const std::ptrdiff_t i = at.own;
        const Structure<V> blurred{xx[i], xy[i], yy[i]};
        const BlockWeights<V> w = Block<V>(blurred, floored(blurred, trace[i], s), s).weights();
        const V horizontal = (w.horizontal - across / 2) * whole[i];
        vertical[i] = (w.vertical - down / 2) * whole[i];
        east[i] = (above + horizontal + across) * joined_east(at);
        south[i] = (beside<-1>(vertical, at) + vertical[i] + down) * joined_south(at);
        falling[i] = w.falling * whole[i];
        rising[i] = w.rising * whole[i];
        above = horizontal;
      }
    });
    canvas_.clear(kWithin2, kSpare, 1);
  }

  // Adds to the gradient of u what reaches it through the weights.
  CH_OUTLINE void reverse() const {
    const Steering<T> s = s_;
    const V *whole = array(kWhole), *trace = array(kTrace);
    const V *east = array(kGradEdges + kEast), *south = array(kGradEdges + kSouth);
    const V *falling = array(kGradEdges + kFalling), *rising = array(kGradEdges + kRising);
    const V *old_xx = blurred(0), *old_xy = blurred(1), *old_yy = blurred(2);
    V *xx = array(kGradSpare), *xy = array(kGradSpare + 1), *yy = array(kGradSpare + 2);
    V* wide = array(kGradSpare + 3);
    canvas_.for_each(kWithin2, [=](const Spot& at) CH_LAMBDA {
      const std::ptrdiff_t i = at.own;
      const Structure<V> blurred{old_xx[i], old_xy[i], old_yy[i]};
      const BlockWeights<V> grad{(east[i] + east[i + 1]) * whole[i],
                                 (south[i] + beside<1>(south, at)) * whole[i],
                                 falling[i] * whole[i], rising[i] * whole[i]};
      V by_trace;
      const Structure<V> by =
          Block<V>(blurred, floored(blurred, trace[i], s), s).reverse(grad, by_trace);
      xx[i] = by.xx + by_trace;
      xy[i] = by.xy;
      yy[i] = by.yy + by_trace;
      wide[i] = s.trace_floor * by_trace;
    });
    const V* spread = array(kSpare);
    blur_transposed(wide, array(kSpare), kWithin4);
    canvas_.for_each(kWithin4, [=](const Spot& at) CH_LAMBDA {
      xx[at.own] += spread[at.own];
      yy[at.own] += spread[at.own];
    });
    canvas_.clear(kWithin2, kGradSpare + 3, 1);
    for (int k = 2; k >= 0; --k) {
      if (twice_) blur_transposed(array(kGradSpare + k), array(kSpare), kWithin6);
      blur_transposed(array(twice_ ? kSpare : kGradSpare + k), array(kGradSpare + k + !twice_),
                      widest());
    }
    if (!twice_) std::tie(xx, xy, yy) = std::tuple{xy, yy, wide};
    const Slopes slopes = this->slopes();
    V *by_falling = xx, *by_rising = yy, *grad = array(kGradU);
    canvas_.for_each(widest(), [=](const Spot& at) CH_LAMBDA {
      const std::ptrdiff_t i = at.own;
      const auto [gx, gy, trust] = slopes.of(at);
      const V by_gx = trust * (2 * gx * xx[i] + gy * xy[i]) * s.along_x;
      const V by_gy = trust * (2 * gy * yy[i] + gx * xy[i]) * s.along_y;
      by_falling[i] = by_gx + by_gy;
      by_rising[i] = by_gx - by_gy;
      // The blocks above and to the left are done.
      grad[i] += (beside<-1>(by_falling, at.below(-1)) - by_falling[i]) +
                 (beside<-1>(by_rising, at) - by_rising[i - 1]);
    });
    canvas_.clear(kWithin6, kSpare, 1);
    canvas_.clear(widest(), kGradSpare, 4);
  }

 private:
  struct Slopes {
    const V *u, *movable, *whole;
    Steering<T> s;

    // gx, gy, and the block's say.
    CH_INLINE std::array<V, 3> of(const Spot& at) const {
      const V falling = beside<1>(u, at.below()) - u[at.own];
      const V rising = beside<1>(u, at) - u[at.own + 1];
      const V column = movable[at.own] + movable[at.own + 1];
      const V moving = column + picked<1>(column, movable[at.right] + movable[at.right + 1]);
      const V trust = ((1 + s.trust) - s.trust / 4 * moving) * whole[at.own];
      return {(falling + rising) * s.along_x, (falling - rising) * s.along_y, trust};
    }
  };

  V* array(int slot) const { return canvas_.array(slot); }
  // xx, xy or yy. A blur cannot work in place, so a single one moves each up by one.
  V* blurred(int k) const { return array(kStructure + k + !twice_); }
  Slopes slopes() const { return {array(kU), array(kMovable), array(kWhole), s_}; }

  static CH_INLINE V floored(const Structure<V>& blurred, V wide_trace, const Steering<T>& s) {
    return blurred.xx + blurred.yy + s.trace_floor * max(wide_trace, V{});  // in stale lanes too
  }

  CH_INLINE V joined(int axis, size_t cell, int count) const {
    return links_ ? load_flags<V>(links_ + cell, count, 1 << axis) : first_lanes<V>(count);
  }
  CH_INLINE V joined_east(const Spot& at) const {
    return joined(2, canvas_.cell(at), canvas_.to_row_end(at) - 1);
  }
  CH_INLINE V joined_south(const Spot& at) const {
    return at.y + 1 < canvas_.all().bottom ? joined(1, canvas_.cell(at), canvas_.to_row_end(at))
                                           : V{};
  }

  void blur(const V* from, V* to, Margin margin) const {
    blur_of([from](std::ptrdiff_t i) CH_LAMBDA { return from[i]; }, to, margin);
  }

  template <class Read>
  void blur_of(Read from, V* to, Margin margin) const {
    links_ ? sum_of_five<true, true, true>(from, to, margin)
           : sum_of_five<false, true, true>(from, to, margin);
  }

  // The sum along each axis is its own adjoint, but between walls their order matters.
  void blur_transposed(const V* from, V* to, Margin margin) const {
    if (!links_) return blur(from, to, margin);
    V* between = array(kGradSpare + 4);
    sum_of_five<true, false, true>([from](std::ptrdiff_t i) { return from[i]; }, between, margin);
    sum_of_five<true, true, false>([between](std::ptrdiff_t i) { return between[i]; }, to, margin);
    canvas_.clear(margin, kGradSpare + 4, 1);
  }

  // Along the row, and then down the column.
  template <bool kWalled, bool kAlong, bool kDown, class Read>
  CH_OUTLINE void sum_of_five(Read from, V* to, Margin margin) const {
    constexpr int kLanes = Lanes<V>::kCount;
    const V* whole = array(kWhole);
    const auto along = [=](const Spot& at) CH_LAMBDA {
      const V own = from(at.own);
      if constexpr (!kAlong) return own;
      const V left = from(at.left), right = from(at.right);
      V before = picked<kLanes - 2>(left, own), after = picked<2>(own, right);
      if constexpr (kWalled) {
        before *= beside<-1>(whole, at);
        after *= beside<1>(whole, at);
      }
      const V sum =
          own + (picked<kLanes - 1>(left, own) + picked<1>(own, right)) + (before + after);
      return kWalled ? sum * whole[at.own] : sum;
    };
    canvas_.for_each_run(margin, [&](Spot at, int rows) CH_LAMBDA {
      V first = along(at.below(-2)), second = along(at.below(-1)), third = along(at);
      V fourth = along(at.below());
      for (; rows > 0; --rows, at = at.below()) {
        const std::ptrdiff_t i = at.own;
        const V fifth = along(at.below(2));
        const V ends = kWalled ? first * whole[i - 1] + fifth * whole[i + 1] : first + fifth;
        to[i] = kDown ? (third + (second + fourth) + ends) * whole[i] : third;
        first = second;
        second = third;
        third = fourth;
        fourth = fifth;
      }
    });
  }

  const Canvas<T>& canvas_;
  const bool twice_;
  const uint8_t* const links_;
  const Steering<T> s_;
};

}  // namespace ch
