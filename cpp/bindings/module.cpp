// Converts arguments, releases the GIL and calls the library.
#include <pybind11/functional.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <memory>
#include <stdexcept>
#include <utility>

#include "leastbias/cpu.hpp"
#include "leastbias/custom.hpp"
#include "leastbias/dynamics.hpp"
#include "leastbias/paths.hpp"
#include "leastbias/sampling.hpp"

namespace py = pybind11;
namespace lb = leastbias;

using Array = py::array_t<double, py::array::c_style | py::array::forcecast>;

// An array that takes the values over without copying them.
static Array adopt(lb::Values source, py::array::ShapeContainer shape) {
    auto owned = std::make_unique<lb::Values>(std::move(source));
    const py::capsule owner(owned.get(), [](void* p) { delete static_cast<lb::Values*>(p); });
    return Array(std::move(shape), owned.release()->data(), owner);
}

// Values cross as NumPy arrays: any shape on the way in, and flat on the way out.
template <> struct pybind11::detail::type_caster<lb::Values> {
    PYBIND11_TYPE_CASTER(lb::Values, const_name("numpy.ndarray"));

    bool load(handle source, bool /*convert*/) {
        const auto data = Array::ensure(source);
        if (data) {
            value.assign(data.data(), data.data() + data.size());
        }
        return static_cast<bool>(data);
    }

    static handle cast(lb::Values source, return_value_policy /*policy*/, handle /*parent*/) {
        const std::size_t size = source.size();
        return adopt(std::move(source), {size}).release();
    }
};

namespace {

using Unlocked = py::call_guard<py::gil_scoped_release>;

void translate(std::exception_ptr failure) {
    const auto raise = [](const char* name, const std::exception& error) {
        py::set_error(py::module_::import("leastbias.errors").attr(name), error.what());
    };
    try {
        if (failure) {
            std::rethrow_exception(std::move(failure));
        }
    } catch (const lb::RunFailure& error) {
        raise("ConvergenceError", error);
    } catch (const std::invalid_argument& error) {
        raise("InputError", error);
    }
}

// The field takes and returns arrays of the states' shape.
Array runge_kutta(const py::function& field, const Array& states, double dt) {
    const std::vector<py::ssize_t> shape(states.shape(), states.shape() + states.ndim());
    Array rates;
    const auto call = [&](lb::Values point) {
        rates = Array(field(adopt(std::move(point), shape)));
        if (rates.size() != states.size()) {
            throw std::invalid_argument("a vector field must return a rate for each component");
        }
        return rates.data();
    };
    return adopt(lb::runge_kutta(call, states.data(), static_cast<std::size_t>(states.size()), dt),
                 shape);
}

void bind_settings(py::module_& module) {
    py::enum_<lb::Forcing> forcing(module, "Forcing");
    forcing.value("none", lb::Forcing::none).value("langevin", lb::Forcing::langevin);
    for (const lb::ThermostatField& field : lb::thermostat_fields()) {
        forcing.value(field.name.c_str(), field.forcing);
    }
    py::enum_<lb::Move>(module, "Move")
        .value("shift", lb::Move::shift)
        .value("turn", lb::Move::turn);

    // These are aggregates, so the arguments are their members in order.
    py::class_<lb::Monomial>(module, "Monomial")
        .def(py::init<double, decltype(lb::Monomial::powers)>());
    py::class_<lb::Potential>(module, "Potential")
        .def(py::init<std::vector<lb::Monomial>, decltype(lb::Potential::custom)>());
    py::class_<lb::Thermostat>(module, "Thermostat")
        .def(py::init<lb::Forcing, lb::Potential, double, double, double>())
        .def_readwrite("fine_epsilon", &lb::Thermostat::fine_epsilon)
        .def_readwrite("fine_gamma", &lb::Thermostat::fine_gamma);
    py::class_<lb::Dynamics>(module, "Dynamics")
        .def(py::init<double, int, lb::Thermostat, double, std::uint64_t>())
        .def_readwrite("mend_pairs", &lb::Dynamics::mend_pairs)
        .def_readwrite("revised_thermostat", &lb::Dynamics::revised_thermostat);
    py::class_<lb::Walk>(module, "Walk")
        .def(py::init<lb::Potential, lb::Move, std::vector<std::size_t>, std::uint64_t,
                      std::uint64_t, std::uint64_t>());
    py::class_<lb::Course>(module, "Course")
        .def(py::init<double, double, lb::Values, std::size_t, double, std::uint64_t>());
    py::class_<lb::Level>(module, "Level").def(py::init<std::array<double, 3>, double, double>());
}

void bind_fields(py::module_& module) {
    using Field = lb::ThermostatField;
    // Values would cross as arrays, and these few numbers are wanted as plain floats.
    const auto as_list = [](lb::Values Field::* member) {
        return [member](const Field& field) {
            py::list numbers;
            for (const double number : field.*member) {
                numbers.append(number);
            }
            return numbers;
        };
    };
    py::class_<Field>(module, "ThermostatField")
        .def_readonly("name", &Field::name)
        .def_readonly("forcing", &Field::forcing)
        .def_property_readonly("epsilon", as_list(&Field::epsilon))
        .def_property_readonly("gamma", as_list(&Field::gamma))
        .def_readonly("grows_with_circulation", &Field::grows_with_circulation)
        .def_readonly("vanishes_at_zero_momentum", &Field::vanishes_at_zero_momentum);
    module.def("thermostat_fields", &lb::thermostat_fields, py::return_value_policy::copy);
}

void fill_normal_noise(std::uint64_t seed, std::uint64_t first_step, std::uint64_t first,
                       py::array_t<double, py::array::c_style> out) {
    const auto steps = static_cast<std::size_t>(out.shape(0));
    const auto count = static_cast<std::size_t>(out.shape(1));
    double* data = out.mutable_data();
    const py::gil_scoped_release unlocked;
    lb::fill_normal_noise(seed, first_step, steps, first, count, data);
}

void bind_state(py::module_& module) {
    py::class_<lb::Vortices>(module, "Vortices")
        .def(py::init<const lb::Values&, double, const lb::Values&>())
        .def("energy", &lb::Vortices::energy, Unlocked())
        .def("momentum", &lb::Vortices::momentum, Unlocked())
        .def("velocity", &lb::Vortices::velocity, Unlocked());
    py::class_<lb::Ensemble>(module, "Ensemble")
        .def(py::init<lb::Values, lb::Values, lb::Values, lb::Values, std::uint64_t,
                      std::uint64_t>())
        .def_readonly("xi", &lb::Ensemble::xi)
        .def_readonly("held_energy", &lb::Ensemble::held_energy);
    py::class_<lb::Paths>(module, "Paths")
        .def_readonly("positions", &lb::Paths::positions)
        .def_readonly("steps", &lb::Paths::steps);
    py::class_<lb::Frames>(module, "Frames")
        .def_readonly("positions", &lb::Frames::positions)
        .def_readonly("xi", &lb::Frames::xi)
        .def_readonly("energy_correction", &lb::Frames::energy_correction);
}

} // namespace

PYBIND11_MODULE(_core, module) {
    py::register_local_exception_translator(translate);
    bind_settings(module);
    bind_fields(module);
    bind_state(module);
    module.def("start", &lb::start, Unlocked());
    module.def("advance", &lb::advance, Unlocked());
    module.def("follow", &lb::follow, Unlocked());
    module.def("metropolis", &lb::metropolis, Unlocked());
    module.def("project", &lb::project, Unlocked());
    module.def("restore_energy", &lb::restore_energy, Unlocked());
    module.def("normal_noise", &lb::normal_noise);
    module.def("fill_normal_noise", &fill_normal_noise, py::arg(), py::arg(), py::arg(),
               py::arg().noconvert());
    module.def("runge_kutta", &runge_kutta);
    module.def("instruction_set", &lb::instruction_set);
    module.def("available_instruction_sets", &lb::available_instruction_sets);
    module.def("has_openmp", &lb::has_openmp);
}
