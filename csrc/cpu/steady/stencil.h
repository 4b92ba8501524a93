// The steered L on a canvas: (Lx)[i] is the sum over eight neighbours of w[i, j] (x[i] - x[j]).
//
// Each edge's flux is found once, in the block that holds it, and given to both its ends. What
// belongs to the next strip is carried over, so strips must go from left to right.
#pragma once

#include "weights.h"

namespace ch {

// The corners of the blocks down a run.
template <class V>
struct Corners {
  const V* values;
  V upper_left, upper_right, lower_left, lower_right;

  CH_INLINE Corners(const V* values, const Spot& above)
      : values(values), lower_left(values[above.own]), lower_right(beside<1>(values, above)) {}

  CH_INLINE void move_to(const Spot& at) {
    upper_left = lower_left;
    upper_right = lower_right;
    lower_left = values[at.own + 1];
    lower_right = beside<1>(values, at.below());
  }

  // By Edge, one end less the other.
  CH_INLINE std::array<V, 4> drops() const {
    return {upper_left - upper_right, upper_left - lower_left, upper_left - lower_right,
            upper_right - lower_left};
  }

  CH_INLINE std::array<std::pair<V, V>, 4> ends() const {
    return {{{upper_left, upper_right},
             {upper_left, lower_left},
             {upper_left, lower_right},
             {upper_right, lower_left}}};
  }
};

// Where a run finds what its left neighbour passed on, and leaves its own; by row of the run.
template <class V>
struct Carry {
  const V* in;
  V* out;
};

// Rows are reused from strip to strip, and stay in cache. A vector whose left neighbour is outside
// the margin gets something stale, in a lane that is not wanted.
template <class T>
CH_INLINE Carry<Vector<T>> carry_by_row(const Canvas<T>& canvas, int which, const Spot& at) {
  return {(at.x ? canvas.carry(which) : canvas.nothing()) + at.y, canvas.carry(which) + at.y};
}

// For gradients, where every lane counts.
template <class V>
CH_INLINE Carry<V> carry_in(V* array, const Spot& at) {
  return {array + at.left, array + at.own};
}

template <class T>
struct Stencil {
  using V = Vector<T>;
  static constexpr int kLanes = Lanes<V>::kCount;

  const V *east, *south, *falling, *rising;

  Stencil(const V* edges, size_t pitch)
      : east(edges + kEast * pitch),
        south(edges + kSouth * pitch),
        falling(edges + kFalling * pitch),
        rising(edges + kRising * pitch) {}

  // Calls use(spot, Lx, the corners of x) down a run.
  template <class Use>
  CH_INLINE void down_run(const V* x, Carry<V> carry, Spot at, int rows, Use use) const {
    Corners<V> corners(x, at.below(-1));
    corners.move_to(at.below(-1));
    std::array<V, 4> drop = corners.drops();
    V from_above = south[at.own - 1] * drop[kSouth] + rising[at.own - 1] * drop[kRising];
    V w_fallen = falling[at.own - 1], fallen = drop[kFalling];
#pragma GCC unroll 2
    for (; rows > 0; --rows, at = at.below()) {
      corners.move_to(at);
      drop = corners.drops();
      // One chain of multiply-adds for each sum.
      const V w_east = east[at.own], w_south = south[at.own], w_falling = falling[at.own];
      const V rises = rising[at.own] * drop[kRising];
      const V passed_on =
          multiply_add(-w_east, drop[kEast], multiply_add(-w_fallen, fallen, rises));
      V sum = picked<kLanes - 1>(*carry.in++, passed_on) - from_above;
      *carry.out++ = passed_on;
      sum = multiply_add(w_east, drop[kEast], sum);
      sum = multiply_add(w_south, drop[kSouth], sum);
      sum = multiply_add(w_falling, drop[kFalling], sum);
      from_above = multiply_add(w_south, drop[kSouth], rises);
      w_fallen = w_falling;
      fallen = drop[kFalling];
      use(at, sum, corners);
    }
  }

  // The same with every entry of the matrix positive.
  template <class Use>
  CH_INLINE void magnitudes_down_run(const V* x, Carry<V> carry, Spot at, int rows, Use use) const {
    at = at.below(-1);
    Corners<V> c(x, at);
    V from_above{}, fallen{};
    for (int row = -1; row < rows; ++row, at = at.below()) {
      c.move_to(at);
      const auto part = [&](const V* weights, V own, V other) CH_LAMBDA {
        return weights[at.own] * own + magnitude(weights[at.own]) * other;
      };
      if (row >= 0) {
        const V passed_on = fallen + part(east, c.upper_right, c.upper_left) +
                            part(rising, c.upper_right, c.lower_left);
        const V own = from_above + part(east, c.upper_left, c.upper_right) +
                      part(south, c.upper_left, c.lower_left) +
                      part(falling, c.upper_left, c.lower_right);
        use(at, own + picked<kLanes - 1>(*carry.in++, passed_on), c);
        *carry.out++ = passed_on;
      }
      from_above =
          part(south, c.lower_left, c.upper_left) + part(rising, c.lower_left, c.upper_right);
      fallen = part(falling, c.lower_right, c.upper_left);
    }
  }
};

}  // namespace ch
