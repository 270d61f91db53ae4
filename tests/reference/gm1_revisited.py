"""Reference values for GM1."""

import numpy as np
from scipy import stats

import levelcross as lc
from tests.reference.case import Case

CASES = [
    Case(
        "decay-lognormal",
        lambda: lc.GM1(interarrival=stats.lognorm(0.8, scale=1.0), service_rate=1.25).decay_rate,
        0.5929714085926929,
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16; agrees to 1e-16 with a second method (embedded Markov chain as a truncated linear "
        "system)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "sojourn-det-load-0.999",
        lambda: lc.GM1(interarrival=lc.Deterministic(1.0), service_rate=1.001).sojourn.sf([10, 500, 4000]),
        [0.9802052036330864, 0.3680020063735819, 0.0003363577911957215],
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "waiting-gamma",
        lambda: lc.GM1(interarrival=stats.gamma(0.5, scale=4.0), service_rate=1).waiting.cdf([0, 1, 5, 20]),
        [0.3596117967977924, 0.5530428346020484, 0.8939388753050005, 0.9995181687721738],
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16; agrees to 1e-16 with a second method (embedded Markov chain as a truncated linear "
        "system)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "queue-empirical",
        lambda: lc.GM1(
            interarrival=lc.Empirical([0.5, 1.0, 3.0], weights=[0.25, 0.375, 0.375]), service_rate=1
        ).queue_length.pmf([0, 1, 2, 8]),
        [0.3846153846153846, 0.29909719245599126, 0.1537261053365248, 0.0028337357706249722],
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16; agrees to 1e-16 with a second method (embedded Markov chain as a truncated linear "
        "system)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "queue-erlang-load-0.01",
        lambda: lc.GM1(interarrival=lc.Erlang(2, 0.02), service_rate=1).queue_length.pmf([0, 1, 2, 3]),
        [0.99, 0.009996152422706631, 3.846096908265275e-06, 1.47981551323348e-09],
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16; agrees to 1e-16 with a second method (quasi-birth-death process with explicit set-up"
        " or first-service phases)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "arrival-queue-lomax",
        lambda: lc.GM1(interarrival=stats.lomax(2.5, scale=3.0), service_rate=1).queue_length_at_arrival.sf(
            [0, 1, 4, 15]
        ),
        [0.6408402884592037, 0.4106762753124754, 0.10808092083959368, 0.0008090901532468263],
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16; agrees to 2e-16 with a second method (embedded Markov chain as a truncated linear "
        "system)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "idle-empirical-pdf",
        lambda: lc.GM1(
            interarrival=lc.Empirical([0.5, 1.0, 3.0], weights=[0.25, 0.375, 0.375]), service_rate=1
        ).idle_period.pdf([0.2, 0.7, 1.5, 2.9]),
        [0.5664369459830063, 0.4467358650957002, 0.180887740272089, 0.3572096028059619],
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 1e-16; agrees to 2e-16 with a second method (Lindley recursion summed over a busy period on"
        " piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "idle-lomax-var",
        lambda: lc.GM1(interarrival=stats.lomax(3.5, scale=5.0), service_rate=1).idle_period.var(),
        14.671262503832615,
        "geometric solution with a high-precision root, idle period from Lindley's equation; two resolutions "
        "agree to 5e-15; agrees to 1e-14 with a second method (Lindley recursion summed over a busy period on"
        " piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "busy-det",
        lambda: lc.GM1(interarrival=lc.Deterministic(1.0), service_rate=1.5).busy_period.cdf([0.5, 1, 2.3, 7, 20]),
        [0.5276334472589853, 0.7768698398515702, 0.8817078224462244, 0.9739381759168467, 0.9975255842078576],
        "enumeration of arrival epochs with Poisson service counts; two resolutions agree to 1e-16; agrees to"
        " 1e-16 with a second method (ballot theorem, P(T > t) = E(t - S_1 - ... - S_N(t))^+ / t)",
        atol=1e-07,
        rtol=0.0,
    ),
    Case(
        "busy-erlang-load-0.999",
        lambda: lc.GM1(interarrival=lc.Erlang(2, 1.998), service_rate=1).busy_period.cdf([1, 30, 2000]),
        [0.5255909917210404, 0.9113067741272369, 0.989559370781488],
        "ballot theorem, P(T > t) = E(t - S_1 - ... - S_N(t))^+ / t; two resolutions agree to 1e-16; agrees "
        "to 2e-15 with a second method (quasi-birth-death process with explicit set-up or first-service "
        "phases)",
        atol=1e-07,
        rtol=0.0,
    ),
    Case(
        "busy-lognormal",
        lambda: lc.GM1(interarrival=stats.lognorm(0.8, scale=1.0), service_rate=1.5).busy_period.cdf([1.5, 6]),
        [0.7961300457620438, 0.970921538353979],
        "Lindley recursion summed over a busy period on piecewise polynomials; two resolutions agree to "
        "5e-09; agrees to 9e-13 with a second method (transform of Theorem 3)",
        atol=1e-07,
        rtol=0.0,
    ),
    Case(
        "joint-uniform-removable",
        lambda: np.array(
            [
                lc.GM1(interarrival=stats.uniform(0.5, 2.0), service_rate=1.25).busy_idle_lst(0.0, 0.8636183322860079),
                lc.GM1(interarrival=stats.uniform(0.5, 2.0), service_rate=1.25).busy_idle_lst(0.5, 1.5776705550828891),
                lc.GM1(interarrival=stats.uniform(0.5, 2.0), service_rate=1.25).busy_idle_lst(0.5, 1.577670565082889),
                lc.GM1(interarrival=stats.uniform(0.5, 2.0), service_rate=1.25).busy_idle_lst(0.3, 0.3),
            ]
        ),
        [0.47350870358258446, 0.18005028899638037, 0.18005028786989835, 0.5692355415427746],
        "Lindley recursion summed over a busy period on piecewise polynomials; two resolutions agree to "
        "1e-16; agrees to 1e-16 with a second method (geometric solution with a high-precision root, idle "
        "period from Lindley's equation)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "maximum-det",
        lambda: lc.GM1(interarrival=lc.Deterministic(1.0), service_rate=1.25).cycle_maximum.sf([0.5, 1, 2.5, 12]),
        [0.5352614285189903, 0.2865047968601901, 0.09175784234667522, 0.0008184730511724743],
        "scale function W in high precision; two resolutions agree to 1e-16; agrees to 3e-16 with a second "
        "method (Lindley recursion summed over a busy period on piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "maximum-gamma-load-1",
        lambda: lc.GM1(interarrival=stats.gamma(0.5, scale=2.0), service_rate=1).cycle_maximum.cdf([0.5, 5, 50, 1000]),
        [0.2819205906953341, 0.7749347906775875, 0.9709677419354839, 0.9985024958402662],
        "scale function W in high precision; two resolutions agree to 1e-16",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "maximum-empirical-overload",
        lambda: lc.GM1(
            interarrival=lc.Empirical([0.5, 1.0, 3.0], weights=[0.25, 0.375, 0.375]), service_rate=0.5
        ).cycle_maximum.cdf([0.75, 3, 10, 80]),
        [0.29556655500324147, 0.6142117725394867, 0.7766735972606901, 0.8124997552679604],
        "scale function W in high precision; two resolutions agree to 1e-16; agrees to 8e-16 with a second "
        "method (Lindley recursion summed over a busy period on piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "maximum-lognormal",
        lambda: lc.GM1(interarrival=stats.lognorm(0.8, scale=1.0), service_rate=1).cycle_maximum.cdf([0.5, 2, 8]),
        [0.37888929563968965, 0.7622418586655939, 0.9752103330163949],
        "Lindley recursion summed over a busy period on piecewise polynomials; two resolutions agree to 7e-13",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-erlang-sojourn",
        lambda: lc.GM1(interarrival=lc.Erlang(2, 1.4), service_rate=1, setup=lc.Erlang(3, 2.0)).sojourn.cdf([1, 3, 8]),
        [0.07786441708235009, 0.4770868620835684, 0.9215108963557866],
        "quasi-birth-death process with explicit set-up or first-service phases; two resolutions agree to "
        "1e-16; agrees to 1e-14 with a second method (Lindley recursion summed over a busy period on "
        "piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-const-det-sojourn",
        lambda: lc.GM1(interarrival=lc.Deterministic(1.0), service_rate=1.5, setup=2.5).sojourn.cdf(
            [0.4, 1.5, 2.5, 3, 7]
        ),
        [0.02198164731963361, 0.2314488519243197, 0.5097966532607446, 0.6833770716253296, 0.9904088413297476],
        "scale function W in high precision; two resolutions agree to 1e-16; agrees to 4e-15 with a second "
        "method (Lindley recursion summed over a busy period on piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-uniform-gamma-sojourn",
        lambda: lc.GM1(
            interarrival=stats.gamma(0.5, scale=2.0), service_rate=2, setup=stats.uniform(1.0, 2.0)
        ).sojourn.sf([0.5, 2, 3.5, 9]),
        [0.9770535776622571, 0.6807259892892958, 0.27075508838584394, 0.005183522863518347],
        "scale function W in high precision; two resolutions agree to 1e-16; agrees to 7e-10 with a second "
        "method (Lindley recursion summed over a busy period on piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-mixed-hyper-mean",
        lambda: lc.GM1(
            interarrival=lc.Hyperexponential([0.25, 0.75], [0.25, 2.0]),
            service_rate=1.5,
            setup=lc.PhaseType([0.5, 0.0, 0.5], [[-1.5, 1.5, 0.0], [0.0, -1.5, 1.5], [0.0, 0.0, -1.5]]),
        ).sojourn.mean(),
        3.5202393811054264,
        "quasi-birth-death process with explicit set-up or first-service phases; two resolutions agree to "
        "1e-16; agrees to 6e-14 with a second method (Lindley recursion summed over a busy period on "
        "piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-const-lognormal-idle",
        lambda: lc.GM1(
            interarrival=stats.lognorm(0.6, scale=1.0), service_rate=1.5, setup=lc.Deterministic(2.0)
        ).idle_period.cdf([0.1, 0.8, 3]),
        [0.10841223502967456, 0.6391612658818362, 0.9753108309148908],
        "Lindley recursion summed over a busy period on piecewise polynomials; two resolutions agree to 4e-13",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-const-uniform-busy-mean",
        lambda: lc.GM1(
            interarrival=stats.Uniform(a=0.5, b=1.5), service_rate=2, setup=lc.Deterministic(3.0)
        ).busy_period.mean(),
        6.424597502746322,
        "scale function W in high precision; two resolutions agree to 1e-16; agrees to 7e-15 with a second "
        "method (Lindley recursion summed over a busy period on piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "setup-erlang-busy",
        lambda: lc.GM1(interarrival=lc.Exponential(0.5), service_rate=1, setup=lc.Erlang(2, 1.0)).busy_period.cdf(
            [1, 4, 25]
        ),
        [0.06043179960315015, 0.48815925698967966, 0.9818970742611544],
        "quasi-birth-death process with explicit set-up or first-service phases; two resolutions agree to "
        "1e-16; agrees to 2e-09 with a second method (transform of Theorem 3)",
        atol=1e-07,
        rtol=0.0,
    ),
    Case(
        "first-const-uniform-sojourn",
        lambda: lc.GM1(
            interarrival=stats.uniform(0.5, 2.0), service_rate=1.25, first_service=lc.Deterministic(2.0)
        ).sojourn.cdf([1, 1.999, 2, 5]),
        [0.16442544377691248, 0.4110505384641773, 0.7929985426640859, 0.9844840141649376],
        "Lindley recursion summed over a busy period on piecewise polynomials; two resolutions agree to 4e-16",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "first-const-empirical-busy",
        lambda: lc.GM1(
            interarrival=lc.Empirical([0.5, 1.0, 3.0], weights=[0.25, 0.375, 0.375]),
            service_rate=1,
            first_service=lc.Deterministic(1.75),
        ).busy_period.cdf([1.7, 1.8, 4.2, 12.1]),
        [0.0, 0.3935726631810974, 0.7792805363946396, 0.9537289778540956],
        "enumeration of arrival epochs with Poisson service counts; two resolutions agree to 1e-16",
        atol=1e-07,
        rtol=0.0,
    ),
    Case(
        "first-exp-joint-removable",
        lambda: np.array(
            [
                lc.GM1(
                    interarrival=lc.Exponential(0.5), service_rate=1, first_service=lc.Exponential(0.75)
                ).busy_idle_lst(0.75, 1.5),
                lc.GM1(
                    interarrival=lc.Exponential(0.5), service_rate=1, first_service=lc.Exponential(0.75)
                ).busy_idle_lst(0.75, 0.2),
                lc.GM1(
                    interarrival=lc.Exponential(0.5), service_rate=1, first_service=lc.Exponential(0.75)
                ).busy_idle_lst(0.25, 1.0),
                lc.GM1(
                    interarrival=lc.Exponential(0.5), service_rate=1, first_service=lc.Exponential(0.75)
                ).busy_idle_lst(0.0, 0.5),
            ]
        ),
        [0.10714285714285714, 0.30612244897959184, 0.21922359359558485, 0.5],
        "quasi-birth-death process with explicit set-up or first-service phases; two resolutions agree to "
        "1e-16; agrees to 3e-16 with a second method (Lindley recursion summed over a busy period on "
        "piecewise polynomials)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "first-erlang-lomax-idle-lst",
        lambda: np.imag(
            lc.GM1(
                interarrival=stats.lomax(2.5, scale=3.0), service_rate=1.25, first_service=lc.Erlang(2, 1.25)
            ).idle_period.lst([(0.5 + 2j)])
        ),
        [-0.20287896757379076],
        "Lindley recursion summed over a busy period on piecewise polynomials; two resolutions agree to "
        "1e-16; agrees to 1e-16 with a second method (transform of Theorem 3)",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "maximum-mean-load-1-infinite",
        lambda: np.where(
            np.isposinf(lc.GM1(interarrival=lc.Erlang(2, 2.0), service_rate=1).cycle_maximum.mean()), 1.0, 0.0
        ),
        1.0,
        "at load 1 W grows linearly, so the integral of P(M > x) = 1/W(x) diverges",
        atol=1e-10,
        rtol=0.0,
    ),
]
