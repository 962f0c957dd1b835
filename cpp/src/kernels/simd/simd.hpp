// The vector types that the kernels are written on.
//
// Everything under kernels/ has internal linkage, or the linker could hand one instruction set's
// copy of a function to another's caller. Multiply-adds are spelled out, and the compiler may not
// form its own, so that a lane's result never depends on how the code around it was inlined.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>

#ifdef LEASTBIAS_SIMDE // AVX-512 in software, for tests on processors without it
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#ifndef _mm512_maskz_sqrt_pd // SIMDe 0.7 lacks it
#define _mm512_maskz_sqrt_pd(mask, a) _mm512_maskz_mov_pd(mask, _mm512_sqrt_pd(a))
#endif
#elif defined(__AVX2__)
#include <immintrin.h>
#endif

// Instrumenting or emulating every inlined copy takes minutes.
#if defined(__SANITIZE_ADDRESS__) || defined(LEASTBIAS_SIMDE)
#define LEASTBIAS_INLINE inline
#else
#define LEASTBIAS_INLINE inline __attribute__((always_inline))
#endif
// For work that is long beside a call. Each inlined copy would be optimised afresh.
#define LEASTBIAS_NOINLINE __attribute__((noinline))
// For work that is rare or done once. It is compiled for size, which is quick.
#define LEASTBIAS_COLD __attribute__((noinline, cold))

namespace leastbias::detail {
namespace {

#if defined(__AVX512F__) || defined(LEASTBIAS_SIMDE)
constexpr std::size_t lanes = 8;
#elif defined(__AVX2__)
constexpr std::size_t lanes = 4;
#else
constexpr std::size_t lanes = 2;
#endif
constexpr bool has_spare_registers = lanes == 8; // 32 of them, where the others have 16

using Vec = double __attribute__((vector_size(8 * lanes)));
using Bits = std::uint64_t __attribute__((vector_size(8 * lanes)));
using Mask = decltype(Vec{} < Vec{});

template <class To, class From> LEASTBIAS_INLINE To bit_cast(From from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// madd is ab + c, and nmadd is c − ab. low_product multiplies the low 32 bits of each lane.
#if defined(__AVX512F__) || defined(LEASTBIAS_SIMDE)
LEASTBIAS_INLINE Vec madd(Vec a, Vec b, Vec c) { return _mm512_fmadd_pd(a, b, c); }
LEASTBIAS_INLINE Vec nmadd(Vec a, Vec b, Vec c) { return _mm512_fnmadd_pd(a, b, c); }
// The masked forms avoid GCC 12's false warning about the unmasked ones' undefined operand.
LEASTBIAS_INLINE Vec sqrt(Vec a) { return _mm512_maskz_sqrt_pd(0xFF, a); }
LEASTBIAS_INLINE bool any(Mask m) { return _mm512_movepi64_mask(bit_cast<__m512i>(m)) != 0; }
LEASTBIAS_INLINE Bits low_product(Bits a, Bits b) {
    return bit_cast<Bits>(_mm512_maskz_mul_epu32(0xFF, bit_cast<__m512i>(a), bit_cast<__m512i>(b)));
}
#elif defined(__AVX2__)
LEASTBIAS_INLINE Vec madd(Vec a, Vec b, Vec c) { return _mm256_fmadd_pd(a, b, c); }
LEASTBIAS_INLINE Vec nmadd(Vec a, Vec b, Vec c) { return _mm256_fnmadd_pd(a, b, c); }
LEASTBIAS_INLINE Vec sqrt(Vec a) { return _mm256_sqrt_pd(a); }
LEASTBIAS_INLINE bool any(Mask m) { return _mm256_movemask_pd(bit_cast<Vec>(m)) != 0; }
LEASTBIAS_INLINE Bits low_product(Bits a, Bits b) {
    return bit_cast<Bits>(_mm256_mul_epu32(bit_cast<__m256i>(a), bit_cast<__m256i>(b)));
}
#else
LEASTBIAS_INLINE Vec madd(Vec a, Vec b, Vec c) { return a * b + c; }
LEASTBIAS_INLINE Vec nmadd(Vec a, Vec b, Vec c) { return c - a * b; }
LEASTBIAS_INLINE Vec sqrt(Vec a) { return Vec{std::sqrt(a[0]), std::sqrt(a[1])}; }
LEASTBIAS_INLINE bool any(Mask m) { return m[0] + m[1] != 0; }
LEASTBIAS_INLINE Bits low_product(Bits a, Bits b) { return (a & 0xFFFFFFFFU) * (b & 0xFFFFFFFFU); }
#endif

// It may also be true for −0 or NaN.
LEASTBIAS_INLINE bool any_negative(Vec value) {
    return lanes > 2 ? any(bit_cast<Mask>(value)) : any(value < 0);
}

// An assignment that the compiler keeps in its place among the others.
LEASTBIAS_INLINE void pin(Vec& target, Vec value) {
#ifdef LEASTBIAS_SIMDE // no register is wide enough
    asm volatile("" : "+m"(value));
#elif defined(__SSE2__)
    asm volatile("" : "+v"(value));
#endif
    target = value;
}

LEASTBIAS_INLINE Vec splat(double value) { return value - Vec{}; }
LEASTBIAS_INLINE Vec select(Mask mask, Vec yes, Vec no) { return mask ? yes : no; }
LEASTBIAS_INLINE Vec abs(Vec a) { return bit_cast<Vec>(bit_cast<Bits>(a) & 0x7FFFFFFFFFFFFFFFU); }
LEASTBIAS_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }

// first, first + 1, ...
LEASTBIAS_INLINE Bits count_from(std::uint64_t first) {
    Bits numbers{};
    for (std::size_t lane = 0; lane < lanes; ++lane) {
        numbers[lane] = lane;
    }
    return numbers + first;
}

LEASTBIAS_INLINE Mask first_lanes(std::size_t count) {
    return bit_cast<Mask>(count_from(0)) < static_cast<std::int64_t>(count);
}

LEASTBIAS_INLINE Vec load(const double* source) {
    Vec value;
    std::memcpy(&value, source, sizeof value);
    return value;
}

LEASTBIAS_INLINE void store(double* target, Vec value) {
    std::memcpy(target, &value, sizeof value);
}

// GCC makes a default copy through the stack in 16-byte pieces, which stalls the next wide load.
struct Vec3 {
    Vec3() = default;
    LEASTBIAS_INLINE Vec3(Vec first, Vec second, Vec third) : x(first), y(second), z(third) {}
    // NOLINTBEGIN(modernize-use-equals-default, bugprone-unhandled-self-assignment)
    LEASTBIAS_INLINE Vec3(const Vec3& other) : x(other.x), y(other.y), z(other.z) {}
    LEASTBIAS_INLINE Vec3& operator=(const Vec3& other) {
        x = other.x;
        y = other.y;
        z = other.z;
        return *this;
    }
    // NOLINTEND(modernize-use-equals-default, bugprone-unhandled-self-assignment)

    Vec x;
    Vec y;
    Vec z;
};

template <int Index, class Item>
LEASTBIAS_INLINE Item& one_of(Item& first, Item& second, Item& third) {
    if constexpr (Index == 0) {
        return first;
    } else {
        return Index == 1 ? second : third;
    }
}

template <int Axis, class Point> LEASTBIAS_INLINE auto& at(Point&& point) {
    return one_of<Axis>(point.x, point.y, point.z);
}

// The lanes of one axis, as plain numbers.
LEASTBIAS_INLINE double* coordinates(Vec3& points, std::size_t axis) {
    return reinterpret_cast<double*>(&points) + axis * lanes;
}

LEASTBIAS_INLINE Vec3 operator+(const Vec3& a, const Vec3& b) {
    return {a.x + b.x, a.y + b.y, a.z + b.z};
}
LEASTBIAS_INLINE Vec3 operator-(const Vec3& a, const Vec3& b) {
    return {a.x - b.x, a.y - b.y, a.z - b.z};
}
LEASTBIAS_INLINE Vec3 operator*(Vec s, const Vec3& a) { return {s * a.x, s * a.y, s * a.z}; }
LEASTBIAS_INLINE Vec3 madd(Vec s, const Vec3& a, const Vec3& b) {
    return {madd(s, a.x, b.x), madd(s, a.y, b.y), madd(s, a.z, b.z)};
}
LEASTBIAS_INLINE Vec3 nmadd(Vec s, const Vec3& a, const Vec3& b) {
    return {nmadd(s, a.x, b.x), nmadd(s, a.y, b.y), nmadd(s, a.z, b.z)};
}
LEASTBIAS_INLINE Vec3 select(Mask mask, const Vec3& yes, const Vec3& no) {
    return {select(mask, yes.x, no.x), select(mask, yes.y, no.y), select(mask, yes.z, no.z)};
}
LEASTBIAS_INLINE Vec dot(const Vec3& a, const Vec3& b) {
    return madd(a.z, b.z, madd(a.y, b.y, a.x * b.x));
}
LEASTBIAS_INLINE Vec3 cross(const Vec3& a, const Vec3& b) {
    return {nmadd(a.z, b.y, a.y * b.z), nmadd(a.x, b.z, a.z * b.x), nmadd(a.y, b.x, a.x * b.y)};
}
LEASTBIAS_INLINE Vec3 normalised(const Vec3& a) { return (1.0 / sqrt(dot(a, a))) * a; }
// The part of v that is tangent to the sphere at x.
LEASTBIAS_INLINE Vec3 tangent(const Vec3& x, const Vec3& v) { return nmadd(dot(x, v), x, v); }

LEASTBIAS_INLINE void read_lane(const Vec3& source, std::size_t lane, double* point) {
    point[0] = source.x[lane];
    point[1] = source.y[lane];
    point[2] = source.z[lane];
}

LEASTBIAS_INLINE void write_lane(Vec3& target, std::size_t lane, const double* point) {
    target.x[lane] = point[0];
    target.y[lane] = point[1];
    target.z[lane] = point[2];
}

// A Vec that standard containers can hold: they would drop a bare one's alignment attribute.
struct Cell {
    Vec value;
};

} // namespace
} // namespace leastbias::detail
