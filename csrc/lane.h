// Operations on a lane type V: a float, a double, or a compiler vector of them.
#pragma once

#include <cfloat>
#include <cmath>
#include <cstddef>
#include <type_traits>

#ifdef __CUDACC__
#define CH_INLINE __host__ __device__ __forceinline__
#define CH_OUTLINE __host__ __device__ __noinline__
#define CH_LAMBDA
#else
#define CH_INLINE inline __attribute__((always_inline))
#define CH_OUTLINE __attribute__((noinline))
#define CH_LAMBDA __attribute__((always_inline))
#endif

namespace ch {

// cpu/simd.h specialises this for vectors.
template <class V>
struct Lanes {
  using Real = V;
  static constexpr int kCount = 1;
  static CH_INLINE Real get(V x, int) { return x; }
  static CH_INLINE void set(V& x, int, Real value) { x = value; }
  static CH_INLINE bool all_at_most(V x, V bound) { return x <= bound; }
  static CH_INLINE V max_magnitude(V largest, V x) {
    return largest > std::fabs(x) ? largest : std::fabs(x);
  }
  static constexpr double kEstimateError = 0;
  static CH_INLINE V estimated_inverse(V x) { return 1 / x; }
  static CH_INLINE V atanh(V x) { return std::atanh(x); }
};

template <class V>
using Real = typename Lanes<V>::Real;

template <class V>
constexpr double kRoundoff = sizeof(Real<V>) == 4 ? FLT_EPSILON : DBL_EPSILON;

template <class V>
CH_INLINE V splat(double x) {
  return static_cast<Real<V>>(x) - V{};
}

// Both return `b` if either is NaN.
template <class V>
CH_INLINE V min(V a, V b) {
  return a < b ? a : b;
}

template <class V>
CH_INLINE V max(V a, V b) {
  return a > b ? a : b;
}

}  // namespace ch
