// The table of thermostat fields. A new field is one header, included here, and one row.
//
// The header defines a struct with these static members:
//   scales                     1, or 2 if a second set of fields takes fine_epsilon and fine_gamma
//   fields_per_scale           how many vector fields gₖ, each with its own ξₖ, a scale has
//   grows_with_circulation     whether g is proportional to Γ
//   vanishes_at_zero_momentum  whether g = 0 where J = 0
//   prepare(batch)             returns H, and fills batch.gradient if drive needs it
//   flow(batch, times, reverse)  moves batch.x along each gₖ for times[k], last first if `reverse`
//   drive(batch, potential, index, h)  sets h[k] = ∇·gₖ − gₖ·∇A
// It may also name a type Turn. Turn(batch, dt)(xi, reverse) then rotates ξ for half a step.
// The functions must serve both layouts, and no member's result may depend on another's.
#pragma once

#include <array>
#include <tuple>
#include <type_traits>

#include "kernels/thermostat/fields/bath.hpp"
#include "kernels/thermostat/fields/double_bracket.hpp"
#include "kernels/thermostat/fields/strain.hpp"
#include "runtime/dispatch.hpp"

namespace leastbias::detail {
namespace {

template <class Kernel> struct Row {
    static_assert(Kernel::scales == 1 || Kernel::scales == 2, "a Thermostat has two sets of rates");
    using Field = Kernel;

    const char* name;
    std::array<double, Kernel::scales> epsilon; // the defaults at max|Γ| = 1
    std::array<double, Kernel::scales> gamma;
    Forcing enumerator = Forcing::none; // only for the fields that Forcing names
};

constexpr std::tuple field_table{
    Row<Strain>{"strain", {0.5}, {1}, Forcing::strain},
    Row<TwoScale>{"two_scale", {0.3, 0.4}, {1, 4}, Forcing::two_scale},
    Row<DoubleBracket>{"double_bracket", {10}, {0.1}, Forcing::double_bracket},
    Row<Bath>{"bath", {0.3, 0.4}, {0.1, 4}},
};

// Calls visit(row, forcing) for each row. One without an enumerator is numbered by its place.
template <class Visit> constexpr void for_each_field(Visit visit) {
    unsigned number = 128; // clear of the enumerators
    const auto visit_row = [&](const auto& row) {
        // NOLINTNEXTLINE(clang-analyzer-optin.core.EnumCastOutOfRange)
        visit(row, row.enumerator == Forcing::none ? static_cast<Forcing>(number) : row.enumerator);
        ++number;
    };
    std::apply([&](const auto&... rows) { (visit_row(rows), ...); }, field_table);
}

constexpr auto field_descriptions = [] {
    std::array<FieldDescription, std::tuple_size_v<decltype(field_table)>> all{};
    std::size_t next = 0;
    for_each_field([&](const auto& row, Forcing forcing) {
        using Field = typename std::decay_t<decltype(row)>::Field;
        all[next++] = {row.name,
                       forcing,
                       Field::scales,
                       Field::fields_per_scale,
                       row.epsilon.data(),
                       row.gamma.data(),
                       Field::grows_with_circulation,
                       Field::vanishes_at_zero_momentum};
    });
    return all;
}();

} // namespace
} // namespace leastbias::detail
