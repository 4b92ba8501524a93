// From a quad's structure tensor to its diffusion tensor A and the weights of its edges, and the
// adjoint of that. torch_ch/_steady/steering.py states it.
#pragma once

#include "../../simd.h"

namespace ch::steady {

template <class V>
struct Structure {
  V xx, xy, yy;
};

template <class V>
struct QuadWeights {
  V horizontal, vertical, falling, rising;
};

template <class T>
struct SteeringConstants {
  T eta, along_x, along_y, known_weight, trace_floor, damping, inverse_damping;
};

// From A = [[xx, xy], [xy, yy]].
template <class V, class T>
CH_INLINE QuadWeights<V> weights_of(const Structure<V>& a, const SteeringConstants<T>& steering) {
  const T area = steering.along_x * steering.along_y;
  const V sum = a.xx + a.yy, skew = (a.xx - a.yy) / 4;
  const V s = steering.damping * sum + steering.inverse_damping * area * area * reciprocal(sum);
  return {s + skew, s - skew, sum / 4 - s + a.xy / 2, sum / 4 - s - a.xy / 2};
}

template <class V>
class Diffusion {
 public:
  using T = Real<V>;

  // `trace` includes its floor.
  CH_INLINE Diffusion(const Structure<V>& blurred, V trace, const SteeringConstants<T>& s) : s_(s) {
    constexpr T kFlat = sizeof(T) == 4 ? 0x1p-94 : 0x1p-766;
    inverse_ = trace > kFlat ? reciprocal(trace) : V{};
    unit_ = {blurred.xx * inverse_, blurred.xy * inverse_, blurred.yy * inverse_};
    root_ = reciprocal_root((unit_.xx + s.eta) * (unit_.yy + s.eta) - unit_.xy * unit_.xy);
    a_ = (unit_.yy + s.eta) * root_ * (s.along_x * s.along_x);
    b_ = -unit_.xy * root_ * area();
    c_ = (unit_.xx + s.eta) * root_ * (s.along_y * s.along_y);
  }

  CH_INLINE Structure<V> matrix() const { return {a_, b_, c_}; }

  // The gradients of `blurred`, and in `by_trace` of the trace. They divide by no trace whose
  // inverse is over `steepest`.
  CH_INLINE Structure<V> adjoint(const QuadWeights<V>& grad, T steepest, V& by_trace) const {
    const V diagonals = grad.falling + grad.rising, skew = (grad.horizontal - grad.vertical) / 4;
    const V inverse_sum = reciprocal(a_ + c_);
    const V slope = s_.damping - s_.inverse_damping * area() * area() * inverse_sum * inverse_sum;
    const V sum = diagonals / 4 + (grad.horizontal + grad.vertical - diagonals) * slope;
    const V a = sum + skew, b = (grad.falling - grad.rising) / 2, c = sum - skew;
    const V determinant = (a * a_ + b * b_ + c * c_) * root_ * root_ / -2;
    const V xx = c * root_ * (s_.along_y * s_.along_y) + determinant * (unit_.yy + s_.eta);
    const V yy = a * root_ * (s_.along_x * s_.along_x) + determinant * (unit_.xx + s_.eta);
    const V xy = -b * root_ * area() - 2 * determinant * unit_.xy;
    const V inverse = inverse_ < steepest ? inverse_ : V{} + steepest;
    by_trace = -(xx * unit_.xx + xy * unit_.xy + yy * unit_.yy) * inverse;
    return {xx * inverse, xy * inverse, yy * inverse};
  }

 private:
  CH_INLINE T area() const { return s_.along_x * s_.along_y; }

  const SteeringConstants<T> s_;
  Structure<V> unit_;
  V inverse_, root_, a_, b_, c_;
};

}  // namespace ch::steady
