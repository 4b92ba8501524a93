// The adjoint of the steps in smoother.h.
#pragma once

#include "smoother.h"

namespace ch::steady {

template <class T>
class Smoother<T>::Adjoint {
 public:
  static constexpr FieldCounts kFields{0, 5, 10};

  Adjoint(const Smoother& steps, Workspace<T>& workspace)
      : s_(steps),
        carries_(workspace.template zeros<Carry<T>>(steps.tile_.ring)),
        by_near_weights_(workspace.template zeros<Edges<T>>(steps.tile_.near)),
        by_weights_(workspace.template zeros<Edges<T>>(steps.tile_.ring)),
        by_start_potential_(workspace.zeros(steps.tile_.near)) {
    for (B** field : {&by_change_, &by_product_, &by_residual_, &by_potential_, &by_bound_}) {
      *field = workspace.zeros(steps.tile_.ring);
    }
  }

  // The smoother has taken its steps on `u`, a channel of the level, and `grad` is the level's
  // gradient. Adds to `by_u`, which lies on the `wide` list.
  CH_OUTLINE void undo_steps(const B* u, const B* grad, B* by_u) const {
    const Adjoint a = *this;  // which no store can change
    const Smoother& s = a.s_;
    const Span ring = s.ring_;
    const int last = s.steps_.size() - 1;
    const T gain = s.steps_[last].gain;
    std::fill(by_change_ + ring.begin, by_change_ + ring.end, B{});
    for (const int i : s.tile_.core)
      a.by_change_[i].set(s.scale_[i].get() * grad[ring.list[i].stored].get());
    for (size_t i = ring.begin; i < ring.end; ++i) {
      s.change_[i] += -gain * s.direction_[i].get();
      a.by_product_[i].set(-gain * a.by_change_[i].get());
      a.by_residual_[i].set(a.by_product_[i].get());
    }
    s.wavefront(2 * last, Smoother::kFields.ring + kFields.ring, [&](int sweep, const Span& part) {
      const Span twin{part.list, carries_, part.begin, part.end};
      if (sweep % 2) return undo_step(part, twin, last - sweep / 2);
      s.apply(part, s.change_, s.kappa_, s.potential_);
      s.apply(twin, by_product_, 0, by_potential_);
    });

    apply_with(ring, s.weights_, a.by_weights_, a.by_residual_, s.outer_in(s.start_potential_),
               [&](size_t i, B sum, B) CH_LAMBDA {
                 a.by_bound_[i] += -(a.by_product_[i].get() * s.source_[i].get());
                 a.by_start_potential_[ring.list[i].outer].set(sum);
               });
    apply_with(s.near_, s.near_weights_, a.by_near_weights_, a.by_start_potential_,
               stored_in(u, s.tile_.near), [&](size_t i, B sum, B x) CH_LAMBDA {
                 by_u[s.near_.list[i].outer] += sum + s.kappa_ * x;
               });
  }

  // After all the channels. Returns the gradient of the weights on the `near` list.
  CH_OUTLINE Edges<T>* undo_scale() const {
    B *moving = s_.change_, *inner = s_.potential_, *by_inner = by_potential_;
    s_.find_inner_bound(moving, inner);
    s_.apply_magnitudes(by_bound_, 0, by_inner);
    add_magnitudes(by_bound_, inner);
    add_magnitudes(by_inner, moving);
    for (size_t i = s_.ring_.begin; i < s_.ring_.end; ++i) {
      const StencilBrick& entry = s_.ring_.list[i];
      for (int edge = 0; edge < kEdges; ++edge) {
        by_near_weights_[entry.outer][edge] += by_weights_[i][edge].only(entry.edges[edge]);
      }
    }
    return by_near_weights_;
  }

 private:
  // Takes the change and its gradient from before step k to before the one that preceded it.
  CH_OUTLINE void undo_step(const Span& part, const Span& twin, int k) const {
    const T momentum = s_.steps_[k].momentum, inverse = 1 / momentum, gain = s_.steps_[k - 1].gain;
    const T kappa = s_.kappa_;
    const B *scale = s_.scale_, *source = s_.source_;
    B *change = s_.change_, *direction = s_.direction_;
    B *by_change = by_change_, *by_product = by_product_, *by_residual = by_residual_,
      *by_bound = by_bound_;
    apply_with(part, s_.weights_, by_weights_, s_.potential_, bricks_in<T>(by_product),
               [=](size_t i, B sum, B) CH_LAMBDA {
                 const B taken = scale[i].get() * sum + source[i].get();
                 direction[i].set(inverse * (direction[i].get() + taken));
                 by_bound[i].set(by_bound[i].get() - by_product[i].get() * taken);
               });
    apply_with(twin, s_.weights_, by_weights_, by_potential_, bricks_in<T>(change),
               [=](size_t i, B sum, B x) CH_LAMBDA {
                 by_change[i] += scale[i].get() * (sum + kappa * x);
                 by_product[i].set(momentum * by_product[i].get() - gain * by_change[i].get());
                 by_residual[i] += by_product[i].get();
                 change[i] += -gain * direction[i].get();
               });
  }

  // Calls use(i, Lx, x). A product with L adds to an edge's gradient the differences, along it, of
  // its factor and of its gradient. One of those is x, and this adds it for the `other`.
  template <class Load, class Use>
  static CH_INLINE void apply_with(const Span& part, const Edges<T>* weights, Edges<T>* by_weights,
                                   const B* x, Load other, Use use) {
    auto quads = part.reader(other);
    Quads<T> own{};
    part.apply(weights, bricks_in(x), use,
               [&](size_t i, int k, const std::array<V, kEdges>& differences) CH_LAMBDA {
                 if (k == 0) own = quads(i);
                 const std::array<V, kEdges> others = own[k].differences();
#pragma GCC unroll 4
                 for (int edge = 0; edge < kEdges; ++edge)
                   by_weights[i][edge].part[k] += differences[edge] * others[edge];
               });
  }

  // The same for a product with the magnitudes of L.
  CH_OUTLINE void add_magnitudes(const B* by, const B* factor) const {
    const Span all = s_.ring_;
    auto first = all.reader(bricks_in(by)), second = all.reader(bricks_in(factor));
    for (size_t i = all.begin; i < all.end; ++i) {
      const Quads<T> a = first(i), b = second(i);
#pragma GCC unroll 4
      for (int edge = 0; edge < kEdges; ++edge) {
        B differences, sums;
#pragma GCC unroll 4
        for (int k = 0; k < B::kParts; ++k) {
          differences.part[k] = a[k].differences()[edge] * b[k].differences()[edge];
          sums.part[k] = a[k].sums()[edge] * b[k].sums()[edge];
        }
        by_weights_[i][edge] += merged(s_.weights_[i][edge].below(0), differences, sums);
      }
    }
  }

  const Smoother s_;
  Carry<T>* carries_;
  Edges<T>*by_near_weights_, *by_weights_;
  B* by_start_potential_;
  B* by_change_;   // times the scale
  B* by_product_;  // of L(L + kappa) e in the step in hand
  B *by_residual_, *by_potential_, *by_bound_;
};

}  // namespace ch::steady
