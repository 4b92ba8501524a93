// How values pass between levels; torch_ch/_steady/grid.py states it.
#pragma once

#include "coarsening.h"
#include "halving.h"

namespace ch {

// From a level to the next coarser one, and back.
template <class T>
class Transfer : public Coarsening {
 public:
  // read(i, count) is a vector of the fine cells from i on, and zero after `count` of them.
  template <class Read>
  void average(Read read, T* out) const {
    const Extent blocks = regular_ ? blocks_.halved() : coarse().extent();
    blocks.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks.row(image, z, y) + x;
      if (regular_ && is_open(image, z, y, x, count)) {
        return halve_block(blocks_, {image, z, y, x, count}, read, out + at);
      }
      Place place = coarse().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        T sum = 0;
        for (const auto [child, share] : children_of(place)) sum += share * read(child, 1)[0];
        out[at + i] = sum;
      }
    });
  }

  // Calls add(i, count, gradients), once for each fine cell that has a parent.
  template <class Add>
  void average_transposed(const T* grad, Add add) const {
    if (!is_plain()) {
      return coarse().extent().for_each_block(*team_, [&](int, int z, int y, int x, int count) {
        for (Place place{z, y, x}; place[2] < x + count; ++place[2]) {
          const T own = grad[coarse().index(place)];
          for (const auto [child, share] : children_of(place)) {
            add(child, 1, splat<Vector<T>>(share * own));
          }
        }
      });
    }
    blocks_.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      halve_block_transposed(blocks_, {image, z, y, x, count}, grad, add);
    });
  }

  // A movable cell of `u` becomes the interpolated level plus its own value: all of it, or if
  // `replaces`, only the share that dead parents leave.
  void interpolate(const T* from, const uint8_t* movable, T* u, bool replaces) const {
    blocks_.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks_.row(image, z, y) + x;
      const uint8_t* __restrict wanted = movable + at;
      T* __restrict own = u + at;
      if (count == kBlock && !any_set(wanted, kBlock)) return;
      if (is_plain()) {
        return double_block(blocks_, {image, z, y, x, count}, from, wanted, own, replaces);
      }
      Place place = fine().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        if (!wanted[i]) continue;
        T sum = 0, kept = 1;
        for (const auto [parent, weight] : parents_of(place)) {
          sum += weight * from[parent];
          kept -= replaces * weight;
        }
        own[i] = (kept > 0 ? kept * own[i] : 0) + sum;
      }
    });
  }

  // The adjoint of `interpolate`. Rows share their parents, so it runs on one thread.
  void interpolate_transposed(T* to, const uint8_t* movable, T* grad, bool replaces) const {
    std::fill_n(to, coarse().cells(), T{0});
    Team alone(1);
    blocks_.for_each_block(alone, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks_.row(image, z, y) + x;
      const uint8_t* __restrict wanted = movable + at;
      T* __restrict own = grad + at;
      if (count == kBlock && !any_set(wanted, kBlock)) return;
      if (is_plain()) {
        return double_block_transposed(blocks_, {image, z, y, x, count}, to, wanted, own, replaces);
      }
      Place place = fine().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        if (!wanted[i]) continue;
        T kept = 1;
        for (const auto [parent, weight] : parents_of(place)) {
          to[parent] += weight * own[i];
          kept -= replaces * weight;
        }
        own[i] *= kept;
      }
    });
  }
};

}  // namespace ch
