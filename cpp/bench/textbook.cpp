#include "textbook.hpp"

#include <cmath>
#include <cstddef>

#include "plan/geometry.hpp"

namespace {

using namespace leastbias::detail;

inline void flow_pair(const leastbias::Values& circulations, std::size_t i, std::size_t j, double t,
                      double* positions) {
    const Point xi = point_at(positions, i);
    const Point xj = point_at(positions, j);
    const Point spin =
        (1 / (4 * pi * (1 - dot(xi, xj)))) * (circulations[i] * xi + circulations[j] * xj);
    const double rate = length(spin);
    const Point axis = (1 / rate) * spin;
    const double sine = std::sin(rate * t);
    const double versine = 1 - std::cos(rate * t);
    put_point(positions, i, xi + sine * cross(axis, xi) + versine * (dot(axis, xi) * axis - xi));
    put_point(positions, j, xj + sine * cross(axis, xj) + versine * (dot(axis, xj) * axis - xj));
}

} // namespace

void textbook_step(const leastbias::Values& circulations, double dt, double* positions) {
    const std::size_t count = circulations.size();
    for (std::size_t i = 0; i < count; ++i) {
        for (std::size_t j = i + 1; j < count; ++j) {
            flow_pair(circulations, i, j, dt / 2, positions);
        }
    }
    for (std::size_t i = count; i-- > 0;) {
        for (std::size_t j = count - 1; j > i; --j) {
            flow_pair(circulations, i, j, dt / 2, positions);
        }
    }
}
