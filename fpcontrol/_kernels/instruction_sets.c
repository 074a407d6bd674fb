/* Records the optional instruction sets that the compiler was allowed to use. */
#include "_kernels/instruction_sets.h"

/* cache.py finds this text in the library's bytes. The names are those of /proc/cpuinfo. */
const char *instruction_sets(void) {
  return "fpcontrol needs:"
#ifdef __SSE3__
         " pni"
#endif
#ifdef __SSSE3__
         " ssse3"
#endif
#ifdef __SSE4_1__
         " sse4_1"
#endif
#ifdef __SSE4_2__
         " sse4_2"
#endif
#ifdef __SSE4A__
         " sse4a"
#endif
#ifdef __POPCNT__
         " popcnt"
#endif
#ifdef __MOVBE__
         " movbe"
#endif
#ifdef __LZCNT__
         " abm"
#endif
#ifdef __BMI__
         " bmi1"
#endif
#ifdef __BMI2__
         " bmi2"
#endif
#ifdef __AVX__
         " avx"
#endif
#ifdef __AVX2__
         " avx2"
#endif
#ifdef __FMA__
         " fma"
#endif
#ifdef __FMA4__
         " fma4"
#endif
#ifdef __XOP__
         " xop"
#endif
#ifdef __GFNI__
         " gfni"
#endif
#ifdef __AVXVNNI__
         " avx_vnni"
#endif
#ifdef __AVX512F__
         " avx512f"
#endif
#ifdef __AVX512BW__
         " avx512bw"
#endif
#ifdef __AVX512CD__
         " avx512cd"
#endif
#ifdef __AVX512DQ__
         " avx512dq"
#endif
#ifdef __AVX512VL__
         " avx512vl"
#endif
#ifdef __AVX512VBMI__
         " avx512vbmi"
#endif
#ifdef __AVX512VBMI2__
         " avx512_vbmi2"
#endif
#ifdef __AVX512VPOPCNTDQ__
         " avx512_vpopcntdq"
#endif
#ifdef __AVX512FP16__
         " avx512_fp16"
#endif
#ifdef __APX_F__
         " apx"
#endif
#ifdef __ARM_FEATURE_DOTPROD
         " asimddp"
#endif
#ifdef __ARM_FEATURE_COMPLEX
         " fcma"
#endif
#ifdef __ARM_FEATURE_SHA3
         " sha3"
#endif
#ifdef __ARM_FEATURE_SVE
         " sve"
#endif
#ifdef __ARM_FEATURE_SVE2
         " sve2"
#endif
         ";";
}
