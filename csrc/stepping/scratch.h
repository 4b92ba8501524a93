// A line's working memory, which has five values for each cell.
//
// Views that share a slot are never needed at once. Within a column, an arrow means that each cell
// is overwritten as soon as its old value has been used.
//
//   slot  newton_update  paper_update     reverse_line
//   0     upper1         upper1           conductance -> side_gradient, which outlives the call
//   1     upper2         inverse_pivot    inverse_pivot -> eta
//   2     reduced        reduced -> step  reduced -> adjoint
//   3     (anchor)       lower1           lower1
//   4                                     surface_term
//
// continue_in_dt keeps `anchor` across its calls of newton_update.
#pragma once

#include "../lane.h"

namespace ch::stepping {

constexpr int kScratchSlots = 5;

// GPU threads interleave their values, `pitch` apart.
template <class V, class Pitch = std::integral_constant<int, 1>>
struct Scratch {
  V* base;
  Pitch pitch;

  // The factors of J = LU, and the right-hand side after forward substitution.
  CH_INLINE V& upper1(int i) const { return slot(0, i); }
  CH_INLINE V& upper2(int i) const { return slot(1, i); }
  CH_INLINE V& inverse_pivot(int i) const { return slot(1, i); }
  CH_INLINE V& lower1(int i) const { return slot(3, i); }
  CH_INLINE V& reduced(int i) const { return slot(2, i); }

  CH_INLINE V& step(int i) const { return slot(2, i); }
  CH_INLINE V& anchor(int i) const { return slot(3, i); }  // the last change that converged

  CH_INLINE V& conductance(int i) const { return slot(0, i); }
  CH_INLINE V& surface_term(int i) const { return slot(4, i); }
  CH_INLINE V& adjoint(int i) const { return slot(2, i); }
  CH_INLINE V& eta(int i) const { return slot(1, i); }
  // With respect to S. Side j's gradient is its weight times this.
  CH_INLINE V& side_gradient(int i) const { return slot(0, i); }

 private:
  CH_INLINE V& slot(int k, int i) const {
    return base[(static_cast<std::ptrdiff_t>(i) * kScratchSlots + k) * pitch];
  }
};

}  // namespace ch::stepping
