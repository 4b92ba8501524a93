// Chebyshev's steps on one tile, one channel after another, and their adjoint.
//
// They find the change e of the moving cells, from zero, in L(L + kappa) e = -residual. Since e is
// zero on all other cells, only the edges that touch a moving cell matter. A step is
//
//   d = momentum * d - scale * (L(L + kappa) e + residual),    e += gain * d.
//
// Chebyshev's recurrence is as stable backwards as forwards, so the adjoint finds each step's e
// again from the last, and needs no tape.
#pragma once

#include "passes.h"
#include "stencil.h"

namespace ch::steady {

template <class T>
class Smoother {
 public:
  using B = Brick<T>;
  static constexpr FieldCounts kFields{0, 2, 10};

  // `weights` lie on the tile's `near` list.
  Smoother(const Tile& tile, const Edges<T>* weights, const Relaxation& how,
           Workspace<T>& workspace)
      : tile_(tile),
        steps_(how.steps),
        kappa_(how.kappa),
        near_(all_of(tile.near, workspace)),
        ring_(all_of(tile.ring, workspace)),
        near_weights_(weights),
        weights_(workspace.template field<Edges<T>>(tile.ring)),
        start_potential_(workspace.field(tile.near)) {
    for (B** field : {&scale_, &source_, &change_, &direction_, &potential_}) {
      *field = workspace.field(tile.ring);
    }
    find_scale();
  }

  // On the `ring` list. Together they are the state of the steps.
  B* change() const { return change_; }
  B* direction() const { return direction_; }

  // `u` is a channel of the level. From zero, the first step needs no more than its residual.
  CH_OUTLINE void take_first_step(const B* u) const {
    const Smoother s = *this;  // which no store can change
    near_.apply(near_weights_, stored_in(u, tile_.near), [&](size_t i, B sum, B x) CH_LAMBDA {
      const size_t lowest = max<size_t>(i, s.near_.list[i].next[kY]);
      __builtin_prefetch(u + s.near_.list[min(lowest + kFetchAhead, s.near_.end)].stored);
      s.start_potential_[i].set(sum + s.kappa_ * x);
    });
    const T gain = steps_[0].gain;
    ring_.apply(weights_, outer_in(start_potential_), [&](size_t i, B residual, B) CH_LAMBDA {
      const B source = s.scale_[i].get() * residual;
      s.source_[i].set(source);
      s.direction_[i].set(-source);
      s.change_[i].set(-gain * source);
    });
  }

  void take_other_steps() const {
    wavefront(2 * (steps_.size() - 1), kFields.ring, [&](int sweep, const Span& part) {
      sweep % 2 ? step(part, steps_[1 + sweep / 2]) : apply(part, change_, kappa_, potential_);
    });
  }

  class Adjoint;

 private:
  using V = Slab<T>;
  using Span = steady::Span<T, StencilBrick>;

  static constexpr size_t kCacheBytes = 500 << 10, kBricksATurn = 160;

  auto outer_in(const B* near_field) const {
    return [near_field, list = ring_.list](size_t i)
               CH_LAMBDA -> const B& { return near_field[list[i].outer]; };
  }

  // (L + kappa) x
  CH_OUTLINE void apply(const Span& part, const B* x, T kappa, B* out) const {
    part.template apply<sizeof(T) == 4>(weights_, bricks_in(x),
                                        [=](size_t i, B sum, B own)
                                            CH_LAMBDA { out[i].set(sum + kappa * own); });
  }

  CH_OUTLINE void step(const Span& part, ChebyshevStep step) const {
    const T momentum = step.momentum, gain = step.gain;
    const B *scale = scale_, *source = source_;
    B *change = change_, *direction = direction_;
    part.template apply<sizeof(T) == 4>(
        weights_, bricks_in(potential_), [=](size_t i, B sum, B) CH_LAMBDA {
          const B d = (momentum * direction[i].get() - source[i].get()) - scale[i].get() * sum;
          direction[i].set(d);
          change[i] += gain * d;
        });
  }

  // The same as `apply`, with every entry of the matrix positive.
  CH_OUTLINE void apply_magnitudes(const B* x, T kappa, B* out) const {
    const Span all = ring_;
    const auto share = [weights = weights_](size_t i, int k, const Corners<V>& c, V left, V right)
                           CH_LAMBDA -> Corners<V> {
      const auto add = [&](V sum, Edge edge, V own, V other) CH_LAMBDA {
        const V weight = weights[i][edge].part[k];
        return multiply_add(weight, own, multiply_add(magnitude(weight), other, sum));
      };
      left = add(add(left, kEast, c.upper_left, c.upper_right), kSouth, c.upper_left, c.lower_left);
      return {
          add(left, kFalling, c.upper_left, c.lower_right),
          add(add(right, kEast, c.upper_right, c.upper_left), kRising, c.upper_right, c.lower_left),
          add(add(V{}, kSouth, c.lower_left, c.upper_left), kRising, c.lower_left, c.upper_right),
          add(V{}, kFalling, c.lower_right, c.upper_left)};
    };
    all.sweep(bricks_in(x), share,
              [=](size_t i, B sum, B own) CH_LAMBDA { out[i].set(sum + kappa * own); });
  }

  // One on the moving cells, and the bound on each row of L + kappa there.
  void find_inner_bound(B* moving, B* bound) const {
    for (size_t i = ring_.begin; i < ring_.end; ++i)
      moving[i].set(B::all(1).only(ring_.list[i].cells));
    apply_magnitudes(moving, kappa_, bound);
  }

  // Gershgorin's bound on each row puts the scaled operator's spectrum within [0, 1].
  CH_OUTLINE void find_scale() const {
    const Smoother s = *this;
    for (size_t i = s.ring_.begin; i < s.ring_.end; ++i) {
      const StencilBrick& entry = s.ring_.list[i];
#pragma GCC unroll 4
      for (int edge = 0; edge < kEdges; ++edge) {
        s.weights_[i][edge].set(s.near_weights_[entry.outer][edge].only(entry.edges[edge]));
      }
    }
    find_inner_bound(scale_, potential_);
    apply_magnitudes(potential_, 0, scale_);
    for (size_t i = s.ring_.begin; i < s.ring_.end; ++i) {
      B& scale = s.scale_[i];
      for (int k = 0; k < B::kVectors; ++k) {
        Vector<T>& x = scale.vector(k);
        x = x > 0 ? reciprocal(x) : x;
      }
      scale.set(scale.only(s.ring_.list[i].cells));
    }
  }

  // Calls run(sweep, part) until every sweep has covered the list. Each follows one row behind the
  // last, and as many go together as fit the cache.
  template <class Run>
  void wavefront(int sweeps, size_t fields, Run run) const {
    const std::vector<int>& starts = tile_.ring_rows;
    const int rows = starts.size() - 1;
    const size_t bricks = tile_.ring.size(), cached = kCacheBytes / (fields * sizeof(B));
    if (bricks <= cached) {
      for (int sweep = 0; sweep < sweeps; ++sweep) run(sweep, ring_);
      return;
    }
    const int turn = 1 + kBricksATurn * rows / bricks;
    const int together = max<int>(2, cached * rows / bricks);
    const auto start = [&](int row) -> size_t { return starts[std::clamp(row, 0, rows)]; };
    for (int first = 0; first < sweeps; first += together) {
      const int count = min(together, sweeps - first);
      for (int top = 0; top < rows + count - 1; top += turn) {
        for (int k = 0; k < count; ++k) {
          const Span part{ring_.list, ring_.carries, start(top - k), start(top + turn - k)};
          if (part.begin < part.end) run(first + k, part);
        }
      }
    }
  }

  const Tile& tile_;
  const std::vector<ChebyshevStep>& steps_;
  const T kappa_;
  const Span near_, ring_;
  const Edges<T>* near_weights_;
  Edges<T>* weights_;
  B *start_potential_, *scale_, *source_, *change_, *direction_, *potential_;
};

}  // namespace ch::steady
