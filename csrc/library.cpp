// What every library says of itself. It is compiled as the library is linked.
#include "api.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

// The digest of csrc/ that it was built from; see torch_ch/_native/sources.py.
CH_EXPORT uint64_t ch_sources() { return CH_SOURCES; }

// 2 for AVX-512, 1 for AVX2, else 0. Ask the portable build.
CH_EXPORT int32_t ch_instruction_level() {
#if defined(__x86_64__)
  // Asked directly, as not every toolchain links __builtin_cpu_supports.
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned a = 0, b = 0, c = 0, d = 0, saved = 0;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !has(c, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
  asm("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has(b, bit_AVX2) || !has(saved, 0x06)) return 0;
  return 1 + (has(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) && has(saved, 0xe6));
#else
  return 0;
#endif
}
