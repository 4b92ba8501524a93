// Where the lines of an image lie, and which lines are their neighbours.
#pragma once

#include "line.h"

namespace ch::stepping {

// A line's first cell, and the way to its neighbouring lines: offset and weight are 0 at a wall.
struct LinePlace {
  std::ptrdiff_t origin;
  int colour;
  std::ptrdiff_t offset[4];
  double weight[4];
};

struct Grid {
  int first_axis;  // axes before it are padding; a step sweeps from axis 2 down to it
  int size[3];
  std::ptrdiff_t stride[3];
  double weight[3];

  // `odd_rows` pads rows to an odd length, so that a column is spread over the cache's sets.
  CH_INLINE explicit Grid(const ChProblem& p, bool odd_rows = false) : first_axis(3 - p.dims) {
    for (int axis = 0; axis < 3; ++axis) {
      size[axis] = static_cast<int>(p.size[axis]);
      weight[axis] = 1 / (p.dx[axis] * p.dx[axis]);
    }
    stride[2] = 1;
    stride[1] = size[2] | (odd_rows && size[1] > 1);
    stride[0] = stride[1] * size[1];
  }

  CH_INLINE int dims() const { return 3 - first_axis; }
  CH_INLINE int sides() const { return first_axis == 0 ? 4 : 2; }
  CH_INLINE std::ptrdiff_t span() const { return stride[0] * size[0]; }
  CH_INLINE int cells() const { return size[0] * size[1] * size[2]; }
  CH_INLINE int lines(int axis) const { return cells() / size[axis]; }
  CH_INLINE int longest() const { return max(size[0], max(size[1], size[2])); }
  static CH_INLINE int outer_axis(int axis) { return axis == 0 ? 1 : 0; }
  static CH_INLINE int inner_axis(int axis) { return axis == 2 ? 1 : 2; }

  CH_INLINE LinePlace place(int axis, int outer, int inner) const {
    const int across[2] = {inner_axis(axis), outer_axis(axis)}, at[2] = {inner, outer};
    LinePlace place{};
    place.colour = (outer ^ inner) & 1;
    for (int k = 0; k < 2; ++k) {
      const int other = across[k];
      place.origin += at[k] * stride[other];
      if (at[k] > 0) {
        place.offset[2 * k] = -stride[other];
        place.weight[2 * k] = weight[other];
      }
      if (at[k] + 1 < size[other]) {
        place.offset[2 * k + 1] = stride[other];
        place.weight[2 * k + 1] = weight[other];
      }
    }
    return place;
  }

  // Lines are numbered in row-major order of their other two indices.
  CH_INLINE LinePlace place(int axis, int line) const {
    const int inner = size[inner_axis(axis)];
    return place(axis, line / inner, line % inner);
  }

  // The line at `place`, in fields that are laid out like this grid.
  template <class V>
  CH_INLINE Line<V> line(int axis, const LinePlace& place, V* phi, V* change, const V* fidelity,
                         const V* target) const {
    Line<V> line;
    line.length = size[axis];
    line.stride = stride[axis];
    line.phi = phi + place.origin;
    line.change = change + place.origin;
    line.fidelity = fidelity + place.origin;
    line.target = target + place.origin;
    line.sides = sides();
    for (int j = 0; j < 4; ++j) {
      line.side[j] = line.phi + place.offset[j];
      line.weight[j] = splat<V>(place.weight[j]);
    }
    line.total_weight = (line.weight[0] + line.weight[1]) + (line.weight[2] + line.weight[3]);
    return line;
  }
};

// Takes a solved line back to the values it had before, `before_stride` apart.
template <class V>
CH_INLINE void rewind(const Line<V>& line, const V* before, std::ptrdiff_t before_stride) {
  V *phi = line.phi, *change = line.change;
  for (std::ptrdiff_t i = 0, n = line.length, stride = line.stride; i < n; ++i) {
    const V v = before[i * before_stride];
    change[i * stride] = phi[i * stride] - v;
    phi[i * stride] = v;
  }
}

// Adds what reverse_line left for side j to that side; `grad_phi` is the line's own first cell.
template <class V, class Work>
CH_INLINE void add_side_gradient(const Line<V>& line, int j, V* grad_phi, Work work) {
  const std::ptrdiff_t offset = line.side[j] - line.phi, stride = line.stride;
  if (offset == 0) return;
  const V weight = line.weight[j];
  for (int i = 0, n = line.length; i < n; ++i) {
    grad_phi[offset + i * stride] += weight * work.side_gradient(i);
  }
}

}  // namespace ch::stepping
