// How values pass between levels; torch_ch/_core/grid.py states it.
#pragma once

#include "../plan/coarsening.h"
#include "marked.h"

namespace ch::steady {

// From a level to the next coarser one, and back.
template <class T>
class DenseTransfer : public Coarsening {
 public:
  void plan(const Lattice& fine, const uint8_t* movable, Team& team) {
    Coarsening::plan(fine, team);
    movable_ = movable;
    moving_.find(blocks_, movable, team);
  }

  void restrict(const T* from, T* out) const {
    restrict_from([from](size_t i, int count)
                      CH_LAMBDA { return load_some<Vector<T>>(from + i, count); },
                  out);
  }

  // `read` is that of restrict_block.
  template <class Read>
  void restrict_from(Read read, T* out) const {
    const Extent blocks = regular_ ? blocks_.halved() : coarse().extent();
    blocks.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      const size_t at = blocks.row(image, z, y) + x;
      if (regular_ && is_open(image, z, y, x, count)) {
        return restrict_block(blocks_, {image, z, y, x, count}, read, out + at);
      }
      Place place = coarse().place(at);
      for (int i = 0; i < count; ++i, ++place[2]) {
        T sum = 0;
        for (const auto [child, share] : children_of(place)) sum += share * read(child, 1)[0];
        out[at + i] = sum;
      }
    });
  }

  // Adds to the fine cells that have a parent.
  void restrict_adjoint(const T* grad, T* to) const {
    if (!is_plain()) {
      return coarse().extent().for_each_block(*team_, [&](int, int z, int y, int x, int count) {
        for (Place place{z, y, x}; place[2] < x + count; ++place[2]) {
          const T own = grad[coarse().index(place)];
          for (const auto [child, share] : children_of(place)) to[child] += share * own;
        }
      });
    }
    blocks_.for_each_block(*team_, [&](int image, int z, int y, int x, int count) {
      restrict_block_adjoint(blocks_, {image, z, y, x, count}, grad, to);
    });
  }

  // A movable cell of `u` becomes the interpolated level plus its own value: all of it, or if
  // `replaces`, only the share that dead parents leave.
  void prolong(const T* from, T* u, bool replaces) const {
    if (is_plain()) {
      return moving_.for_each(
          *team_, fetching(from, u),
          [=, fine = blocks_, wanted = movable_](const RowPart& part, size_t at)
              CH_LAMBDA { prolong_block(fine, part, from, wanted + at, u + at, replaces); });
    }
    moving_.for_each(*team_, fetching(from, u), [&](const RowPart& part, size_t at) CH_LAMBDA {
      const uint8_t* __restrict wanted = movable_ + at;
      T* __restrict own = u + at;
      Place place = fine().place(at);
      for (int i = 0; i < part.count; ++i, ++place[2]) {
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

  // The adjoint of `prolong`. Rows share their parents, so it runs on one thread.
  void prolong_adjoint(T* to, T* grad, bool replaces) const {
    std::fill_n(to, coarse().cells(), T{0});
    Team alone(1);
    moving_.for_each(alone, fetching(to, grad), [&](const RowPart& part, size_t at) CH_LAMBDA {
      const uint8_t* __restrict wanted = movable_ + at;
      T* __restrict own = grad + at;
      if (is_plain()) return prolong_block_adjoint(blocks_, part, to, wanted, own, replaces);
      Place place = fine().place(at);
      for (int i = 0; i < part.count; ++i, ++place[2]) {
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

 private:
  auto fetching(const T* coarse, const T* fine) const {
    return [=, half = blocks_.halved()](const RowPart& p, size_t at) CH_LAMBDA {
      prefetch(fine + at, p.count);
      prefetch(movable_ + at, p.count);
      if (regular_)
        prefetch(coarse + half.row(p.image, p.z / 2, (p.y + 1) / 2) + p.x / 2, (p.count + 1) / 2);
    };
  }

  const uint8_t* movable_ = nullptr;
  Marked moving_;
};

}  // namespace ch::steady
