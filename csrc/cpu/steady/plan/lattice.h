// Which cells of a level are joined; torch_ch/_core/grid.py states it.
#pragma once

#include <array>

#include "../../buffer.h"
#include "../../extent.h"

namespace ch::steady {

using Place = std::array<int, 3>;

// Bit `axis` of a cell's links says that no wall lies between it and the next cell. A live cell at
// the border has it set, so that the cells of an open run all equal kOpen.
enum Link : uint8_t { kLive = 8, kOpen = 15 };

struct Lattice {
  Place size;
  std::array<double, 3> spacing;
  const uint8_t* links;  // null without walls

  size_t stride(int axis) const {
    return axis == 2 ? 1 : axis == 1 ? size[2] : static_cast<size_t>(size[1]) * size[2];
  }
  size_t cells() const { return stride(0) * size[0]; }
  size_t index(const Place& at) const { return at[0] * stride(0) + at[1] * stride(1) + at[2]; }
  Place place(size_t i) const {
    const int row = static_cast<int>(i / size[2]);
    return {row / size[1], row % size[1], static_cast<int>(i % size[2])};
  }
  Extent extent() const { return {1, size[0], size[1], size[2]}; }
  bool live(size_t i) const { return !links || links[i] & kLive; }
  bool joined(const Place& at, size_t i, int axis) const {
    return at[axis] + 1 < size[axis] && (!links || links[i] >> axis & 1);
  }

  // Of value(cell), for cell i and those that touch it, but not across a wall.
  template <int kAxis = 2, class Value>
  auto largest_around(Value value, const Place& at, size_t i) const {
    if constexpr (kAxis < 0) {
      return value(i);
    } else {
      // The axes that are left do not look at this one's coordinate.
      auto largest = largest_around<kAxis - 1>(value, at, i);
      const size_t before = i - stride(kAxis), after = i + stride(kAxis);
      if (at[kAxis] > 0 && (!links || links[before] >> kAxis & 1)) {
        largest = max(largest, largest_around<kAxis - 1>(value, at, before));
      }
      return joined(at, i, kAxis) ? max(largest, largest_around<kAxis - 1>(value, at, after))
                                  : largest;
    }
  }

  double finest() const {
    double least = INFINITY;
    for (int axis = 0; axis < 3; ++axis) {
      if (size[axis] > 1) least = min(least, spacing[axis]);
    }
    return cells() > 1 ? least : 1;
  }
};

// Keeps those of the `offered` links that lead to a live cell. A dead cell offers zero.
inline void join_cells(const Lattice& lattice, const uint8_t* offered, uint8_t* links, Team& team) {
  lattice.extent().for_each_block(team, [&](int, int z, int y, int x, int count) {
    const Place first{z, y, x};
    const size_t at = lattice.index(first);
    const uint8_t* __restrict own = offered + at;
    uint8_t* __restrict out = links + at;
    for (int i = 0; i < count; ++i) out[i] = own[i] ? kOpen : 0;
    for (int axis = 0; axis < 3; ++axis) {
      const int room = lattice.size[axis] - 1 - first[axis];
      const int inside = axis == 2 ? min(count, room) : room > 0 ? count : 0;
      if (!inside) continue;
      const uint8_t* __restrict next = own + lattice.stride(axis);
      for (int i = 0; i < inside; ++i) out[i] &= (next[i] ? own[i] : 0) | ~(1 << axis);
    }
  });
}

}  // namespace ch::steady
