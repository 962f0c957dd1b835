// Three-vectors and the interaction, for the portable code.
#pragma once

#include <cmath>
#include <cstddef>

#include "plan/pair_plan.hpp"

namespace leastbias::detail {

struct Point {
    double x = 0;
    double y = 0;
    double z = 0;
};

inline Point operator+(Point a, Point b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
inline Point operator-(Point a, Point b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
inline Point operator*(double s, Point a) { return {s * a.x, s * a.y, s * a.z}; }
inline double dot(Point a, Point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
inline double length(Point a) { return std::sqrt(dot(a, a)); }
inline Point unit(Point a) { return (1 / length(a)) * a; }
inline Point cross(Point a, Point b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

inline Point point_at(const double* values, std::size_t index) {
    return {values[3 * index], values[3 * index + 1], values[3 * index + 2]};
}

inline void put_point(double* values, std::size_t index, Point point) {
    values[3 * index] = point.x;
    values[3 * index + 1] = point.y;
    values[3 * index + 2] = point.z;
}

// G′ at a squared distance.
inline double interaction_slope(const PairPlan& plan, double d2) {
    const double c = 1 - d2 / 2;
    double sum = 1 / (2 * pi * (d2 + plan.core_squared));
    double previous = c;
    double chebyshev = 1;
    for (const double coefficient : plan.screening_slope) {
        sum += coefficient * chebyshev;
        const double next = 2 * c * chebyshev - previous;
        previous = chebyshev;
        chebyshev = next;
    }
    return sum;
}

inline Point momentum_of(const PairPlan& plan, const double* positions) {
    Point sum;
    for (std::size_t site = 0; site < plan.active; ++site) {
        sum = sum + plan.circulation[site] * point_at(positions, plan.vortex[site]);
    }
    return sum;
}

} // namespace leastbias::detail
