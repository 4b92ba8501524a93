// The hardware's own vector as a lane type. Wider generic vectors are spilled and much slower.
#pragma once

#include <cstdint>

#include "../lane.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace ch {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef float Floats __attribute__((vector_size(kVectorBytes)));
typedef double Doubles __attribute__((vector_size(kVectorBytes)));
typedef int32_t FloatIndices __attribute__((vector_size(kVectorBytes)));
typedef int32_t DoubleIndices __attribute__((vector_size(kVectorBytes / 2)));

template <class V, class T, class I>
struct VectorLanes {
  using Real = T;
  using Indices = I;
  static constexpr int kCount = sizeof(V) / sizeof(T);
  static constexpr bool kFloat = sizeof(T) == 4;

  static CH_INLINE T get(V x, int lane) { return x[lane]; }
  static CH_INLINE void set(V& x, int lane, T value) { x[lane] = value; }

  static CH_INLINE bool all_at_most(V x, V bound) {
#if defined(__AVX512F__)
    if constexpr (kFloat) return _mm512_cmp_ps_mask(x, bound, _CMP_LE_OQ) == 0xffff;
#elif defined(__AVX2__)
    if constexpr (kFloat) return _mm256_movemask_ps(_mm256_cmp_ps(x, bound, _CMP_LE_OQ)) == 0xff;
#endif
    bool all = true;
    for (int lane = 0; lane < kCount; ++lane) all &= x[lane] <= bound[lane];
    return all;
  }

  static CH_INLINE V max_magnitude(V largest, V x) {
#if defined(__AVX512F__)
    constexpr int kLargerMagnitudeWithoutSign = 0b1011;
    if constexpr (kFloat) return _mm512_range_ps(largest, x, kLargerMagnitudeWithoutSign);
#endif
    using Bits = decltype(x < x);
    const V magnitude = (V)((Bits)x & ~(Bits)(-V{}));
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (kFloat) return _mm256_max_ps(largest, magnitude);
#endif
    return max(largest, magnitude);
  }

  static CH_OUTLINE V atanh(V x) {
    for (int lane = 0; lane < kCount; ++lane) x[lane] = std::atanh(x[lane]);
    return x;
  }

  static CH_INLINE V gather(const T* base, I at) {
#if defined(__AVX512F__)
    if constexpr (kFloat) return _mm512_mask_i32gather_ps(V{}, 0xffff, (__m512i)at, base, 4);
#elif defined(__AVX2__)
    if constexpr (kFloat) return _mm256_i32gather_ps(base, (__m256i)at, 4);
#endif
    V x{};
    for (int lane = 0; lane < kCount; ++lane) x[lane] = base[at[lane]];
    return x;
  }

  // Lanes where `wanted` is zero are not written.
  static CH_INLINE void scatter(T* base, I at, I wanted, V x) {
#if defined(__AVX512F__)
    if constexpr (kFloat) {
      const __mmask16 mask = _mm512_test_epi32_mask((__m512i)wanted, (__m512i)wanted);
      return _mm512_mask_i32scatter_ps(base, mask, (__m512i)at, x, 4);
    }
#endif
    for (int lane = 0; lane < kCount; ++lane) {
      if (wanted[lane]) base[at[lane]] = x[lane];
    }
  }
};

template <>
struct Lanes<Floats> : VectorLanes<Floats, float, FloatIndices> {};
template <>
struct Lanes<Doubles> : VectorLanes<Doubles, double, DoubleIndices> {};

// Subnormals cost x86 a hundred cycles each, and a strong fidelity makes many.
class FlushSubnormals {
#if defined(__SSE2__)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | kFlushToZero | kInputsAsZero); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushToZero = 0x8000, kInputsAsZero = 0x40;
  unsigned saved_;
#endif
};

}  // namespace ch
