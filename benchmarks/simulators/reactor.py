"""CasADi: a cooled tubular reactor in which A burns to the product B, and both burn to waste.

All is dimensionless, with temperatures as relative rises. A hot spot costs most of the yield.
"""

import casadi as ca

from .differentiated import solvers
from .laws import log_uniform, uniform

INPUTS = {
    "rate_to_product": log_uniform(0.7, 3),
    "rate_product_to_waste": log_uniform(0.05, 0.5),
    "rate_feed_to_waste": log_uniform(0.03, 0.3),
    "activation_to_product": uniform(15, 22),
    "activation_product_to_waste": uniform(20, 28),
    "activation_feed_to_waste": uniform(18, 25),
    "heat_to_product": uniform(0.1, 0.3),
    "heat_product_to_waste": uniform(0.15, 0.4),
    "cooling": log_uniform(15, 60),
    "coolant_temperature": uniform(-0.03, 0.03),
    "feed_temperature": uniform(-0.05, 0.03),
}
OUTPUTS = ["yield", "hot_spot"]
POOL_SIZE = 1024
SHARPNESS = 50  # of the smooth maximum of the temperature


def inputs_and_outputs():
    inputs, states = ca.SX.sym("inputs", len(INPUTS)), ca.SX.sym("states", 4)
    feed, product, temperature, _ = ca.vertsplit(states)
    arrhenius = inputs[:3] * ca.exp(inputs[3:6] * temperature / (1 + temperature))
    made, spoilt, burnt = ca.vertsplit(arrhenius * ca.vertcat(feed, product, feed))
    first_heat, second_heat, cooling, coolant, _ = ca.vertsplit(inputs[6:])
    heating = first_heat * (made + burnt) + second_heat * (spoilt + burnt)
    rates = ca.vertcat(
        -made - burnt,
        made - spoilt,
        heating - cooling * (temperature - coolant),
        ca.exp(SHARPNESS * temperature / (1 + temperature)),
    )
    system = {"x": states, "p": inputs, "ode": rates}
    tube = ca.integrator("tube", "cvodes", system, 0, 1, {"reltol": 1e-9, "abstol": 1e-11})
    x = ca.MX.sym("x", len(INPUTS))
    end = tube(x0=ca.vertcat(1, 0, x[-1], 0), p=x)["xf"]
    y = ca.vertcat(end[1], ca.log(end[3]) / SHARPNESS)
    return x, y


simulate, simulate_with_gradients = solvers(*inputs_and_outputs())
