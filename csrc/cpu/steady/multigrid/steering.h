// From a tile's field to the weights of L, and the adjoint of that. torch_ch/_steady/steering.py
// states it.
//
// The structure tensor is summed over the channels, and held as xx - yy, xy and its trace. Each
// blur is right only as far from the moving cells as the next needs, and beyond that may hold
// anything.
#pragma once

#include <cmath>
#include <limits>

#include "diffusion.h"
#include "passes.h"
#include "stencil.h"

namespace ch::steady {

template <class T>
class Steering {
 public:
  using B = Brick<T>;
  static constexpr FieldCounts kFields{5, 6, 0}, kAdjointFields{5, 0, 0};

  // A channel's slopes count times its entry in `scales`.
  Steering(const Tile& tile, const Lattice& lattice, const Relaxation& how, Channels<T> u,
           const T* scales, Workspace<T>& workspace)
      : tile_(tile),
        u_(u),
        scales_(scales),
        blurs_(how.blurs),
        walled_(lattice.links),
        bounds_(how.steering),
        s_{static_cast<T>(how.eta),
           static_cast<T>(lattice.finest() / lattice.spacing[2]),
           static_cast<T>(lattice.finest() / lattice.spacing[1]),
           static_cast<T>(how.steering.known_weight),
           static_cast<T>(how.steering.trace_floor),
           static_cast<T>(how.steering.damping),
           static_cast<T>(how.steering.inverse_damping)},
        workspace_(workspace),
        weights_(workspace.template field<Edges<T>>(tile.near)),
        spare_(workspace.field(tile.wide)) {
    for (B*& field : structure_) field = workspace.field(tile.wide);
    find_structure();
    for (const Part part : {kSkew, kXy, kTrace}) {
      for (int left = blurs_ - 1; left >= 0; --left)
        blur(structure_[part], structure_[part], reach(part, left));
    }
    blur(structure_[kTrace], structure_[kWideTrace], reach(kWideTrace, 0));
    find_weights();
  }

  // On the tile's `near` list.
  const Edges<T>* weights() const { return weights_; }

  // Gives back to the workspace what only the adjoint would need.
  void forget_structure() const { workspace_.give_back_from(spare_); }

  // Adds to `by_u`, which lies on the `wide` list, and to the gradients of the scales' logarithms.
  // `width` is that of the widest channel's known range.
  CH_OUTLINE void adjoint(Edges<T>* by_weights, double width, Channels<T> by_u,
                          double* by_scales) const {
    std::array<B*, kParts> by;
    for (B*& field : by) field = workspace_.zeros(tile_.wide);
    const double floor = std::pow(bounds_.faintest * width, 2) * std::pow(25, blurs_);
    weights_adjoint(by_weights, 1 / max<double>(floor, std::numeric_limits<T>::min()), by);
    std::fill_n(spare_, tile_.wide.size(), B{});
    blur_adjoint(by[kWideTrace], reach(kWideTrace, 0));
    for (const int i : tile_.within(reach(kWideTrace, 1))) by[kTrace][i] += by[kWideTrace][i].get();
    for (int left = 0; left < blurs_; ++left) {  // in the order of their reach
      for (const Part part : {kSkew, kXy, kTrace}) blur_adjoint(by[part], reach(part, left));
    }

    const Span<T, SteeringBrick> all = all_of(tile_.wide, workspace_);
    for (size_t i = all.begin; i < all.end; ++i) spare_[i].set(confidence(all.list[i]));
    for (int c = 0; c < u_.count; ++c) {
      const T along_x = scales_[c] * s_.along_x, along_y = scales_[c] * s_.along_y;
      const T damping =
          scales_[c] > bounds_.largest_scale ? std::pow(bounds_.largest_scale / scales_[c], 2) : 1;
      const T back_x = damping * along_x, back_y = damping * along_y;
      const B* weight = spare_;
      B* out = by_u[c];
      B by_scale{};
      const auto share = [&](size_t i, int k, const Corners<V>& x, V left, V right)
                             CH_LAMBDA -> Corners<V> {
        const auto [gx, gy] = slopes(x, along_x, along_y);
        const V by_skew = by[kSkew][i].part[k], by_xy = by[kXy][i].part[k],
                by_trace = by[kTrace][i].part[k];
        const V by_gx = weight[i].part[k] * (2 * gx * (by_trace + by_skew) + gy * by_xy);
        const V by_gy = weight[i].part[k] * (2 * gy * (by_trace - by_skew) + gx * by_xy);
        by_scale.part[k] += by_gx * gx + by_gy * gy;
        const V falling = back_x * by_gx + back_y * by_gy, rising = back_x * by_gx - back_y * by_gy;
        return {left - falling, right + rising, -rising, falling};
      };
      all.sweep(stored_in(u_[c], tile_.wide), share,
                [=](size_t i, B sum, B) CH_LAMBDA { out[i] += sum; });
      by_scales[c] += damping * by_scale.sum();
    }
  }

 private:
  using V = Slab<T>;
  enum Part { kSkew, kXy, kTrace, kWideTrace, kParts };

  static CH_INLINE std::array<V, 2> slopes(const Corners<V>& x, T along_x, T along_y) {
    const V falling = x.lower_right - x.upper_left, rising = x.upper_right - x.lower_left;
    return {along_x * (falling + rising), along_y * (falling - rising)};
  }

  // A quad's weight in the structure tensor.
  CH_INLINE B confidence(const SteeringBrick& entry) const {
    const B corner = B::all(s_.known_weight / 4);
    const auto unknown = [&](int k) CH_LAMBDA { return corner.only(entry.unknown[k]); };
    return (B::all(1 + s_.known_weight) - ((unknown(0) + unknown(1)) + (unknown(2) + unknown(3))))
        .only(entry.whole);
  }

  CH_OUTLINE void find_structure() const {
    const Steering own = *this;  // which no store can change
    const SteeringBrick* list = tile_.wide.data();
    const size_t end = tile_.wide.size() - 1;
    for (const size_t i : tile_.within(reach(kTrace, blurs_))) {
      const SteeringBrick &entry = list[i], &right = list[entry.next[kX]];
      const uint32_t below = list[entry.next[kY]].stored, below_right = list[right.next[kY]].stored;
      const uint32_t ahead = list[min(max<size_t>(i, entry.next[kY]) + kFetchAhead, end)].stored;
      B xx{}, xy{}, yy{};
      for (int c = 0; c < own.u_.count; ++c) {
        const B *u = own.u_[c], &first = u[entry.stored], &second = u[right.stored];
        __builtin_prefetch(u + ahead);
        const Quads<T> quads{first.get(), second.get(), Quads<T>::under_last_part(first, u[below]),
                             Quads<T>::under_last_part(second, u[below_right])};
#pragma GCC unroll 4
        for (int k = 0; k < B::kParts; ++k) {
          const auto [gx, gy] =
              slopes(quads[k], own.scales_[c] * own.s_.along_x, own.scales_[c] * own.s_.along_y);
          xx.part[k] += gx * gx;
          xy.part[k] += gx * gy;
          yy.part[k] += gy * gy;
        }
      }
      const B weight = own.confidence(entry);
      own.structure_[kSkew][i].set(weight * (xx - yy));
      own.structure_[kXy][i].set(weight * xy);
      own.structure_[kTrace][i].set(weight * (xx + yy));
    }
  }

  // How many cells from a moving one a part must be right, with so many blurs to come.
  static int reach(Part part, int blurs) { return 2 + 2 * blurs + 2 * (part == kTrace); }

  // The sum over 5 x 5 quads.
  void blur(const B* from, B* to, int reach) const {
    sum_of_five<kX>(from, spare_, reach + 2);
    sum_of_five<kY>(spare_, to, reach);
  }

  // The sum along one axis is its own adjoint. `spare_` must be zero further out than this writes.
  void blur_adjoint(B* grad, int reach) const {
    sum_of_five<kY>(grad, spare_, reach + 2);
    sum_of_five<kX>(spare_, grad, reach + 2);
  }

  // It stops at a broken quad, so it sees nothing behind a wall.
  template <Axis kAxis>
  CH_OUTLINE void sum_of_five(const B* from, B* to, int reach) const {
    const SteeringBrick* list = tile_.wide.data();
    for (const size_t i : tile_.within(reach)) {
      const int previous = list[i].previous[kAxis], next = list[i].next[kAxis];
      const Cells whole = list[i].whole;
      const B before = from[previous].get(), own = from[i].get(), after = from[next].get();
      const B nearest = own + (from_previous<kAxis>(before, own) + from_next<kAxis>(own, after));
      const B first = B::template shifted<kAxis, 2>(before, own),
              last = B::template shifted<kAxis, 2>(own, after);
      if (walled_) {
        const Cells from_first = from_previous<kAxis>(list[previous].whole, whole);
        const Cells from_last = from_next<kAxis>(whole, list[next].whole);
        to[i].set((nearest + (first.only(from_first) + last.only(from_last))).only(whole));
      } else {
        const B sum = nearest + (first + last);
        whole == kAllCells ? to[i].set(sum) : to[i].set(sum.only(whole));
      }
    }
  }

  CH_INLINE Diffusion<Vector<T>> diffusion(int i, int k) const {
    const auto own = [&](Part part) CH_LAMBDA { return structure_[part][i].vector(k); };
    const Vector<T> skew = own(kSkew), trace = own(kTrace);
    return {{(trace + skew) / 2, own(kXy), (trace - skew) / 2},
            trace + s_.trace_floor * own(kWideTrace),
            s_};
  }

  CH_OUTLINE void find_weights() const {
    const Steering own = *this;
    const StencilBrick* list = tile_.near.data();
    const int end = tile_.near.size() - 1;
    Edges<T>* weights = weights_;
    // In two loops, as the processor cannot overlap many rounds of one long chain. Between them a
    // brick's A waits where its weights will be.
    enum { kAxx, kAxy, kAyy };
    for (int i = 1; i < end; ++i) {
      for (int k = 0; k < B::kVectors; ++k) {
        const Structure<Vector<T>> a = own.diffusion(list[i].outer, k).matrix();
        weights[i][kAxx].vector(k) = a.xx;
        weights[i][kAxy].vector(k) = a.xy;
        weights[i][kAyy].vector(k) = a.yy;
      }
    }
    // A broken quad's edges have the weights of A = I, so those are taken out and added to all.
    const T across = s_.along_x * s_.along_x, down = s_.along_y * s_.along_y;
    B *horizontal = workspace_.field(tile_.near), *vertical = workspace_.field(tile_.near);
    for (int i = 1; i < end; ++i) {
      const StencilBrick& entry = list[i];
      QuadWeights<B> w;
#pragma GCC unroll 4
      for (int k = 0; k < B::kVectors; ++k) {
        const auto a = [&](int n) CH_LAMBDA { return weights[i][n].vector(k); };
        const QuadWeights<Vector<T>> found =
            weights_of<Vector<T>>({a(kAxx), a(kAxy), a(kAyy)}, own.s_);
        w.horizontal.vector(k) = found.horizontal - across / 2;
        w.vertical.vector(k) = found.vertical - down / 2;
        w.falling.vector(k) = found.falling;
        w.rising.vector(k) = found.rising;
      }
      const Cells whole = tile_.wide[entry.outer].whole;
      const B h = w.horizontal.only(whole), v = w.vertical.only(whole);
      const B above = from_previous<kY>(horizontal[entry.previous[kY]].get(), h);
      const B left = from_previous<kX>(vertical[entry.previous[kX]].get(), v);
      horizontal[i].set(h);
      vertical[i].set(v);
      weights[i][kEast].set((above + h + B::all(across)).only(entry.edges[kEast]));
      weights[i][kSouth].set((left + v + B::all(down)).only(entry.edges[kSouth]));
      weights[i][kFalling].set(w.falling.only(entry.edges[kFalling]));
      weights[i][kRising].set(w.rising.only(entry.edges[kRising]));
    }
  }

  void weights_adjoint(Edges<T>* by_weights, T steepest, const std::array<B*, kParts>& by) const {
    const StencilBrick* list = tile_.near.data();
    // From the end, so that the edges below and to the right have been cut already.
    for (int i = tile_.near.size() - 2; i > 0; --i) {
      const StencilBrick& entry = list[i];
      Edges<T>& own = by_weights[i];
      for (int edge = 0; edge < kEdges; ++edge) own[edge].set(own[edge].only(entry.edges[edge]));
      const B below = from_next<kY>(own[kEast].get(), by_weights[entry.next[kY]][kEast].get());
      const B right = from_next<kX>(own[kSouth].get(), by_weights[entry.next[kX]][kSouth].get());
      const B horizontal = own[kEast].get() + below, vertical = own[kSouth].get() + right;
      for (int k = 0; k < B::kVectors; ++k) {
        Vector<T> by_trace;
        const Structure<Vector<T>> found =
            diffusion(entry.outer, k)
                .adjoint({horizontal.vector(k), vertical.vector(k), own[kFalling].vector(k),
                          own[kRising].vector(k)},
                         steepest, by_trace);
        by[kSkew][entry.outer].vector(k) = (found.xx - found.yy) / 2;
        by[kXy][entry.outer].vector(k) = found.xy;
        by[kTrace][entry.outer].vector(k) = (found.xx + found.yy) / 2 + by_trace;
        by[kWideTrace][entry.outer].vector(k) = s_.trace_floor * by_trace;
      }
      const Cells used = entry.edges[kFalling] | entry.edges[kRising];
      for (B* field : by) field[entry.outer].set(field[entry.outer].only(used));
    }
  }

  const Tile& tile_;
  const Channels<T> u_;
  const T* const scales_;
  const int blurs_;
  const bool walled_;
  const ChSteering& bounds_;
  const SteeringConstants<T> s_;
  Workspace<T>& workspace_;
  Edges<T>* weights_;
  B *spare_, *structure_[kParts];
};

}  // namespace ch::steady
