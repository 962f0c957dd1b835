#include "leastbias/dynamics.hpp"

#include "runtime/dispatch.hpp"

namespace leastbias {

const std::vector<ThermostatField>& thermostat_fields() {
    static const auto fields = [] {
        // Every instruction set has the same table, and this one runs anywhere.
        const detail::Kernels& kernels = detail::baseline_kernels();
        std::vector<ThermostatField> all;
        for (std::size_t k = 0; k < kernels.field_count; ++k) {
            const detail::FieldDescription& row = kernels.fields[k];
            all.push_back({row.name, row.forcing, Values(row.epsilon, row.epsilon + row.scales),
                           Values(row.gamma, row.gamma + row.scales), row.grows_with_circulation,
                           row.vanishes_at_zero_momentum, row.scales * row.fields_per_scale});
        }
        return all;
    }();
    return fields;
}

const ThermostatField& thermostat_field(const std::string& name) {
    std::string names;
    for (const ThermostatField& field : thermostat_fields()) {
        if (field.name == name) {
            return field;
        }
        names += (names.empty() ? "" : ", ") + field.name;
    }
    throw std::invalid_argument("field must be one of " + names + ", not '" + name + "'");
}

std::size_t Thermostat::fields() const {
    for (const ThermostatField& field : thermostat_fields()) {
        if (field.forcing == forcing) {
            return field.xi_count;
        }
    }
    return 0;
}

} // namespace leastbias
