// Restriction and prolongation between dense levels without walls, and their adjoints, a vector at
// a time. torch_ch/_core/grid.py states them.
#pragma once

#include <array>

#include "extent.h"

namespace ch {

// Cells of one row.
struct RowPart {
  int image, z, y, x, count;
};

// `fine` is always the finer level's extent.

// The means of the children of coarse cells. read(i, count) is a vector of the fine cells from i
// on, and zero after `count` of them.
template <class T, class Read>
CH_INLINE void restrict_block(const Extent& fine, const RowPart& p, Read read, T* out) {
  using V = Vector<T>;
  constexpr int kLanes = Lanes<V>::kCount;
  size_t row[4];
  for (int k = 0; k < 4; ++k) row[k] = fine.row(p.image, 2 * p.z + k / 2, 2 * p.y + k % 2);
  const auto column_means = [&](int x, int left) CH_LAMBDA {
    if (left <= 0) return V{};
    const V near = read(row[0] + x, left) + read(row[1] + x, left);
    return fine.depth == 1 ? near / 2
                           : (near + (read(row[2] + x, left) + read(row[3] + x, left))) / 4;
  };
  const auto halve = [&](int i, int left, int count) CH_LAMBDA {
    const int x = 2 * (p.x + i);
    const V a = column_means(x, left), b = column_means(x + kLanes, left - kLanes);
    const V share = 1 - first_lanes<V>(left / 2) / 2;  // an only child has all
    store_some(out + i, (picked<0, 2>(a, b) + picked<1, 2>(a, b)) * share, count);
  };
  int i = 0;
  for (const int pairs = min(p.count, fine.width / 2 - p.x); i + kLanes <= pairs; i += kLanes) {
    halve(i, 2 * kLanes, kLanes);
  }
  if (i < p.count) halve(i, fine.width - 2 * (p.x + i), p.count - i);
}

// Adds to fine cells.
template <class T>
CH_INLINE void restrict_block_adjoint(const Extent& fine, const RowPart& p, const T* grad, T* to) {
  using V = Vector<T>;
  const auto share = [](int i, int size) { return (i | 1) < size ? T{0.5} : T{1}; };
  const T each = share(p.z, fine.depth) * share(p.y, fine.height);
  const T* parents = grad + fine.halved().row(p.image, p.z / 2, p.y / 2);
  const size_t row = fine.row(p.image, p.z, p.y);
  for (int x = p.x; x < p.x + p.count; x += Lanes<V>::kCount) {
    const int left = fine.width - x;
    const V parent = load_some<V>(parents + x / 2, (left + 1) / 2);
    const V part = picked<0, 1, 2>(parent, parent) * each * (1 - first_lanes<V>(left & ~1) / 2);
    store_some(to + row + x, load_some<V>(to + row + x, left) + part, left);
  }
}

// The coarse rows that a fine row lies between: its own, the next in y, and those two in z.
CH_INLINE std::array<size_t, 4> parent_rows(const Extent& coarse, const RowPart& p) {
  const int z = p.z / 2, y = p.y / 2;
  const int far_z = z + (p.z % 2 ? 1 : -1), far_y = y + (p.y % 2 ? 1 : -1);
  if (coarse.depth == 1) return {coarse.row(p.image, 0, y), coarse.row(p.image, 0, far_y)};
  return {coarse.row(p.image, z, y), coarse.row(p.image, z, far_y), coarse.row(p.image, far_z, y),
          coarse.row(p.image, far_z, far_y)};
}

// Calls use(i, the linear interpolation to the part's cells from i on, how many are left).
template <class T, class Use>
CH_INLINE void prolong_block(const Extent& fine, const RowPart& p, const T* from, Use use) {
  using V = Vector<T>;
  constexpr int kLanes = Lanes<V>::kCount;
  const Extent coarse = fine.halved();
  const std::array<size_t, 4> rows = parent_rows(coarse, p);
  const auto blend = [](V near, V far) CH_LAMBDA { return near + (far - near) / 4; };
  const auto between_rows = [&](int x) CH_LAMBDA {
    const auto row = [&](int k)
                         CH_LAMBDA { return load_some<V>(from + rows[k] + x, coarse.width - x); };
    const V near = blend(row(0), row(1));
    return coarse.depth == 1 ? near : blend(near, blend(row(2), row(3)));
  };
  const V lanes = lane_numbers<V>();
  const auto is_even = picked<0, 1, 2>(lanes, lanes) * 2 == lanes;
  for (int i = 0; i < p.count; i += kLanes) {
    const int x = (p.x + i) / 2, left = p.count - i;
    V near, before, after;
    if (x > 0 && kLanes > 2) {
      const V from_before = between_rows(x - 1);
      before = picked<0, 1, 2>(from_before, from_before);
      near = picked<1, 1, 2>(from_before, from_before);
      after = picked<2, 1, 2>(from_before, from_before);
    } else {
      const V parents = between_rows(x), first = x ? between_rows(x - 1) : parents;
      near = picked<0, 1, 2>(parents, parents);
      before = picked<kLanes - 2>(picked<0, 0>(first, first), near);
      after = picked<1, 1, 2>(parents, parents);
    }
    const V far = is_even ? before : lanes + 1 < static_cast<T>(fine.width - 2 * x) ? after : near;
    use(i, blend(near, far), left);
  }
}

// Adds that to the `wanted` fine cells, or `replaces` them with it.
template <class T>
CH_INLINE void prolong_block(const Extent& fine, const RowPart& p, const T* from,
                             const uint8_t* wanted, T* own, bool replaces) {
  using V = Vector<T>;
  prolong_block(fine, p, from, [=](int i, V value, int left) CH_LAMBDA {
    const V is_wanted = load_some<V>(wanted + i, left), old = load_some<V>(own + i, left);
    store_some(own + i, is_wanted > 0 ? (replaces ? value : old + value) : old, left);
  });
}

template <class T>
CH_INLINE void prolong_block_adjoint(const Extent& fine, const RowPart& p, T* to,
                                     const uint8_t* wanted, T* own, bool replaces) {
  using V = Vector<T>;
  constexpr int kLanes = Lanes<V>::kCount;
  const Extent coarse = fine.halved();
  const std::array<size_t, 4> rows = parent_rows(coarse, p);
  const auto taken = [&](int i) CH_LAMBDA {
    const int left = p.count - i;
    if (left <= 0) return V{};
    const V grad = load_some<V>(own + i, left);
    const V part = load_some<V>(wanted + i, left) > 0 ? grad : V{};
    if (replaces) store_some(own + i, grad - part, left);
    return part;
  };
  const V lanes = lane_numbers<V>();
  for (int i = 0; i < p.count; i += 2 * kLanes) {
    const int x = (p.x + i) / 2, left = coarse.width - x;
    const V a = taken(i), b = taken(i + kLanes);
    const V even = picked<0, 2>(a, b), odd = picked<1, 2>(a, b);
    // At a border, a cell's far parent is its own.
    const V inwards = (lanes == static_cast<T>(-x) ? even : V{}) +
                      (lanes == static_cast<T>(left - 1) ? odd : V{});
    const V sum =
        (3 * (even + odd) + picked<1>(even, V{}) + picked<kLanes - 1>(V{}, odd) + inwards) / 4;
    for (int k = 0; k < (coarse.depth > 1 ? 4 : 2); ++k) {
      const T weight = (k % 2 ? 0.25 : 0.75) * (coarse.depth == 1 ? 1 : k / 2 ? 0.25 : 0.75);
      T* row = to + rows[k] + x;
      store_some(row, load_some<V>(row, left) + weight * sum, left);
      if (x > 0) row[-1] += weight * even[0] / 4;
      if (left > kLanes) row[kLanes] += weight * odd[kLanes - 1] / 4;
    }
  }
}

}  // namespace ch
