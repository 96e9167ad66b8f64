// What the generated loops call. It includes no large header, which would double the time to build.
#include <limits.h>

static_assert(sizeof(long) == 8, "indices are int64");
typedef unsigned char byte;
#define NOINLINE __attribute__((noinline))
#define INLINE inline __attribute__((always_inline))

// glibc has had SIMD forms of all of these since 2.35. It declares them only for -ffast-math.
#define PURE __attribute__((const))
#if defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
#if __GLIBC_PREREQ(2, 35)
#undef PURE
#define PURE __attribute__((const, simd("notinbranch")))
#endif
#endif
#define UNARY(name)                                   \
    extern "C" PURE double name(double) noexcept;     \
    extern "C" PURE float name##f(float) noexcept;    \
    INLINE float name(float a) { return name##f(a); }
#define BINARY(name)                                         \
    extern "C" PURE double name(double, double) noexcept;    \
    extern "C" PURE float name##f(float, float) noexcept;    \
    INLINE float name(float a, float b) { return name##f(a, b); }
UNARY(expm1) UNARY(exp2) UNARY(log) UNARY(log1p) UNARY(log2) UNARY(log10)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(asinh) UNARY(acosh) UNARY(atanh) UNARY(erf) UNARY(erfc)
BINARY(pow) BINARY(atan2) BINARY(hypot)

#define BUILTIN(name, builtin)                                     \
    INLINE double name(double a) { return __builtin_##builtin(a); } \
    INLINE float name(float a) { return __builtin_##builtin##f(a); }
BUILTIN(sqrt, sqrt) BUILTIN(magnitude, fabs) BUILTIN(floor, floor) BUILTIN(ceil, ceil)
template <class T> INLINE T magnitude(T a) { return a < 0 ? -a : a; }

// A NaN passes through these, as in torch.
template <class T> INLINE T least(T a, T b) { return (a < b) | (a != a) ? a : b; }
template <class T> INLINE T most(T a, T b) { return (a > b) | (a != a) ? a : b; }

// The library's exp and tanh of doubles take three times as long as these, which are inlined.
extern "C" PURE float expf(float) noexcept;
extern "C" PURE float tanhf(float) noexcept;
INLINE float exp(float a) { return expf(a); }
INLINE float tanh(float a) { return tanhf(a); }
#ifdef __FP_FAST_FMA
#define FMA __builtin_fma
#else
#define FMA(a, b, c) ((a) * (b) + (c))
#endif
constexpr double ROUNDER = 0x1.8p52;  // Adding it leaves the nearest integer in the last bits.
INLINE double power_of_two(double rounded) {
    return __builtin_bit_cast(double, (__builtin_bit_cast(unsigned long, rounded) + 1023) << 52);
}
// exp(a - n·log 2) - 1 for the nearest integer n, by Taylor's series.
INLINE double reduced_expm1(double a, double n) {
    double r = FMA(n, -0x1.a39ef35793c76p-33, FMA(n, -0x1.62e42feep-1, a)), r2 = r * r, r4 = r2 * r2;
    double low = FMA(FMA(r, 1. / 120, 1. / 24), r2, FMA(r, 1. / 6, 1. / 2));
    double middle = FMA(FMA(r, 1. / 362880, 1. / 40320), r2, FMA(r, 1. / 5040, 1. / 720));
    double high = FMA(FMA(r, 1. / 6227020800, 1. / 479001600), r2, FMA(r, 1. / 39916800, 1. / 3628800));
    return FMA(FMA(FMA(high, r4, middle), r4, low), r2, r);
}
INLINE double exp(double a) {
    a = a > 710 ? 710 : a;
    a = a < -746 ? -746 : a;
    double n = FMA(a, 0x1.71547652b82fep0, ROUNDER) - ROUNDER, half = FMA(n, 0.5, ROUNDER);
    // Two factors, since 2^n itself may overflow or underflow where the result does not.
    return (reduced_expm1(a, n) + 1) * power_of_two(half) * power_of_two(n - (half - ROUNDER) + ROUNDER);
}
INLINE double tanh(double a) {
    double twice = 2 * magnitude(a);
    twice = twice > 40 ? 40 : twice;
    double rounded = FMA(twice, 0x1.71547652b82fep0, ROUNDER), scale = power_of_two(rounded);
    double grown = FMA(reduced_expm1(twice, rounded - ROUNDER), scale, scale - 1);
    return __builtin_copysign(grown / (grown + 2), a);
}
// By the series of 2·atanh(s), for a between 0 and 1.
INLINE double log1p_up_to_one(double a) {
    bool is_large = a > 0.414;
    double s = (is_large ? a - 1 : a) / (is_large ? a + 3 : a + 2), z = s * s, z2 = z * z, z4 = z2 * z2;
    double low = FMA(FMA(z, 2. / 9, 2. / 7), z2, FMA(z, 2. / 5, 2. / 3));
    double high = FMA(FMA(z, 2. / 17, 2. / 15), z2, FMA(z, 2. / 13, 2. / 11));
    double series = FMA(FMA(FMA(z, 2. / 21, 2. / 19), z4, high), z4, low);
    return FMA(s, FMA(series, z, 2), is_large ? 0x1.62e42fefa39efp-1 : 0);
}
INLINE float log1p_up_to_one(float a) { return log1p(a); }
template <class T> INLINE T sigmoid(T a) { return 1 / (1 + exp(-a)); }

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif
#ifdef __clang__
#define FUSED
#else
#define FUSED __attribute__((optimize("fp-contract=fast")))
#endif

// ROWS × COUNT vectors of a product, which stay in registers. A vector has WIDTH numbers.
template <class T, long K, long N, long AI, long AK, long BK, int ROWS, int COUNT, int WIDTH>
static NOINLINE FUSED void tile(T *c, const T *a, const T *b) {
    typedef T Vector __attribute__((vector_size(WIDTH * sizeof(T)), aligned(sizeof(T)), may_alias));
    Vector sums[ROWS][COUNT] = {};
    for (long k = 0; k < K; ++k) {
#pragma GCC unroll 8
        for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 2
            for (int j = 0; j < COUNT; ++j)
                sums[i][j] += a[i * AI + k * AK] * *(const Vector *)(b + k * BK + j * WIDTH);
    }
#pragma GCC unroll 8
    for (int i = 0; i < ROWS; ++i)
#pragma GCC unroll 2
        for (int j = 0; j < COUNT; ++j) *(Vector *)(c + i * N + j * WIDTH) = sums[i][j];
}

// c = a·b, from column FIRST on. c is M × N. a has the strides AI and AK, and b has BK and 1.
template <class T, long M, long K, long N, long AI, long AK, long BK, long FIRST = 0,
          int COUNT = 2, int WIDTH = VECTOR_BYTES / sizeof(T)>
static INLINE void product(T *c, const T *a, const T *b) {
    constexpr long ROWS = 8 / COUNT, STEP = COUNT * WIDTH, END = N - (N - FIRST) % STEP;
    if constexpr (END > FIRST)
        for (long j = FIRST; j < END; j += STEP) {
            long i = 0;
            if constexpr (M >= ROWS)
                for (; i + ROWS <= M; i += ROWS)
                    tile<T, K, N, AI, AK, BK, ROWS, COUNT, WIDTH>(c + i * N + j, a + i * AI, b + j);
            if constexpr (M % ROWS > 0)
                tile<T, K, N, AI, AK, BK, M % ROWS, COUNT, WIDTH>(c + i * N + j, a + i * AI, b + j);
        }
    if constexpr (END < N)
        product<T, M, K, N, AI, AK, BK, END, 1, (COUNT > 1 ? WIDTH : WIDTH / 2)>(c, a, b);
}

// The rows of a matrix are numbered by an array, or by this.
struct InOrder {
    long operator[](long i) const { return i; }
};
// The widest vector that fits a row of K numbers. A row's last vector overlaps the one before.
template <class T> constexpr int width(long K, int most = VECTOR_BYTES / sizeof(T)) {
    return most <= K ? most : width<T>(K, most / 2);
}
#define VECTORS_OF_A_ROW                                                                       \
    constexpr long WIDTH = width<T>(K), COUNT = (K + WIDTH - 1) / WIDTH;                       \
    typedef T Vector __attribute__((vector_size(WIDTH * sizeof(T)), aligned(sizeof(T)), may_alias));
#define PLACE(j) ((j) + 1 < COUNT ? (j) * WIDTH : K - WIDTH)

// y = a·v. a has M rows of K numbers, which lie STRIDE apart.
template <class T, long M, long K, long STRIDE, class Rows>
static NOINLINE FUSED void dots(T *__restrict y, const T *a, Rows rows, const T *v) {
    VECTORS_OF_A_ROW
    Vector last = *(const Vector *)(v + K - WIDTH);
    for (long k = 0; k < COUNT * WIDTH - K; ++k) last[k] = 0;
    for (long i = 0; i < M; ++i) {
        const T *row = a + rows[i] * STRIDE;
        Vector sums = *(const Vector *)(row + K - WIDTH) * last;
#pragma GCC unroll 8
        for (long k = 0; k + WIDTH < K; k += WIDTH)
            sums += *(const Vector *)(row + k) * *(const Vector *)(v + k);
        T sum = sums[0];
#pragma GCC unroll 16
        for (long k = 1; k < WIDTH; ++k) sum += sums[k];
        y[i] = sum;
    }
}

// y = v·a, for the same a. It takes up to four vectors of each row at a time.
template <class T, long M, long K, long STRIDE, class Rows>
static NOINLINE FUSED void combine(T *__restrict y, const T *a, Rows rows, const T *v) {
    VECTORS_OF_A_ROW
    constexpr long GROUP = COUNT < 4 ? COUNT : 4;
    for (long first = 0; first < COUNT; first += GROUP) {
        Vector even[GROUP] = {}, odd[GROUP] = {};
        for (long i = 0; i < M; i += 2) {
#pragma GCC unroll 4
            for (long j = 0; j < GROUP; ++j) {
                const T *part = a + PLACE(first + j);
                even[j] += v[i] * *(const Vector *)(part + rows[i] * STRIDE);
                if (M % 2 == 0 || i + 1 < M)
                    odd[j] += v[i + 1] * *(const Vector *)(part + rows[i + 1] * STRIDE);
            }
        }
#pragma GCC unroll 4
        for (long j = 0; j < GROUP; ++j) *(Vector *)(y + PLACE(first + j)) = even[j] + odd[j];
    }
}
