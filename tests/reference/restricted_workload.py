"""Reference values for FiniteDam, Balking and MG1 with a speed function."""

import numpy as np
from scipy import stats

import levelcross as lc
from tests.reference.case import Case

CASES = [
    Case(
        "dam-erlang-affine-speed-cdf",
        lambda: lc.FiniteDam(
            arrival_rate=0.9, service=lc.Erlang(2, 2.0), capacity=4, speed=lambda x: 1 + 0.5 * x
        ).workload.cdf([0, 1, 3, 4]),
        [0.42172072516321846, 0.7564855880523211, 0.9799170345430838, 1.0],
        "level-crossing equation by collocation at two resolutions; phase-type ODE",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-exponential-load-one-cdf",
        lambda: lc.FiniteDam(arrival_rate=1, service=lc.Exponential(1), capacity=10).workload.cdf([0, 2.5, 9]),
        [0.09090909090909088, 0.3181818181818181, 0.9090909090909092],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; multiprecision solution; "
        "closed form",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-erlang-load-five-capacity-200-cdf",
        lambda: lc.FiniteDam(arrival_rate=5, service=lc.Erlang(2, 2.0), capacity=200).workload.cdf(
            [0, 198, 199.5, 199.9]
        ),
        [0.0, 0.00011596087035406483, 0.10377144555629414, 0.6356463731002094],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; multiprecision solution",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-smaller-than-job-lost",
        lambda: lc.FiniteDam(arrival_rate=0.5, service=3, capacity=2).lost_fraction,
        0.5785862941142949,
        "level-crossing equation by collocation at two resolutions; multiprecision solution; closed form; "
        "extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-deterministic-long-sf",
        lambda: lc.FiniteDam(arrival_rate=0.95, service=lc.Deterministic(1), capacity=40).workload.sf(
            [0, 0.5, 1, 10.25, 39]
        ),
        [0.9491598653814046, 0.9182483417312103, 0.8685421728357803, 0.32968189503466394, 0.0017992029910421708],
        "level-crossing equation by collocation at two resolutions; multiprecision solution; extrapolated "
        "lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-hyperexponential-tiny-lost",
        lambda: (
            lc.FiniteDam(
                arrival_rate=0.5, service=lc.Hyperexponential([0.25, 0.75], [0.5, 2.0]), capacity=78
            ).lost_fraction
        ),
        1.4716876679828084e-12,
        "level-crossing equation by collocation at two resolutions; phase-type ODE; multiprecision solution",
        atol=0.0,
        rtol=1e-06,
    ),
    Case(
        "dam-uniform-steps-moments",
        lambda: (lambda w: [w.mean(), w.var(), w.moment(3)])(
            lc.FiniteDam(
                arrival_rate=1, service=stats.Uniform(a=0.5, b=1.5), capacity=5, speed=lc.Steps([2], [0.75, 1.5])
            ).workload
        ),
        [1.8073755510377816, 1.3833380099744093, 14.194184134734115],
        "level-crossing equation by collocation at two resolutions; extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-empirical-pdf",
        lambda: lc.FiniteDam(
            arrival_rate=0.8, service=lc.Empirical([0.5, 1.5, 4], weights=[0.5, 0.375, 0.125]), capacity=6
        ).workload.pdf([0.25, 1.25, 3.75, 5.75]),
        [0.13440533353954864, 0.14610950728941294, 0.15767074393148703, 0.16244578017388167],
        "level-crossing equation by collocation at two resolutions; extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-lognormal-lost",
        lambda: lc.FiniteDam(arrival_rate=0.9, service=stats.lognorm(0.8), capacity=5).lost_fraction,
        0.2770707339990386,
        "level-crossing equation by collocation at two resolutions; extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-gamma-half-cdf",
        lambda: lc.FiniteDam(arrival_rate=1.2, service=stats.gamma(0.5, scale=2), capacity=4).workload.cdf(
            [0, 0.01, 1, 3]
        ),
        [0.1808879987872763, 0.18295529261624216, 0.356930894032467, 0.757214897268125],
        "level-crossing equation by collocation at two resolutions; multiprecision solution",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-lomax-infinite-mean-cdf",
        lambda: lc.FiniteDam(arrival_rate=0.4, service=stats.lomax(0.8), capacity=6).workload.cdf([0, 1, 5]),
        [0.31096439907760115, 0.42190560935885746, 0.8664395874724329],
        "level-crossing equation by collocation at two resolutions; multiprecision solution; extrapolated "
        "lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-exponential-time-erlang-cdf",
        lambda: (
            lc.FiniteDam(arrival_rate=1.5, service=lc.Erlang(3, 3.0), capacity=4, speed=2)
            .workload_at_exponential_time(0.5)
            .cdf([0, 1, 3.5])
        ),
        [0.06959265760087815, 0.1691626866122643, 0.759200652428862],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; multiprecision solution",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "dam-at-time-exponential-atom-cdf",
        lambda: (
            lc.FiniteDam(arrival_rate=0.8, service=lc.Exponential(1), capacity=3)
            .workload_at(1.5)
            .cdf([1, 1.5, 2, 2.75])
        ),
        [0.0, 0.30119421191219264, 0.5818267311019798, 0.913741920628224],
        "lattice chain along the drain paths, two Richardson sequences",
        atol=1e-06,
        rtol=0.0,
    ),
    Case(
        "dam-at-time-deterministic-cdf",
        lambda: lc.FiniteDam(arrival_rate=0.7, service=1, capacity=2.5).workload_at(4).cdf([0, 0.75, 1.25, 2.25]),
        [0.2643822092748055, 0.5223551420345187, 0.6861419772578243, 0.9547092820954967],
        "lattice chain along the drain paths, two Richardson sequences",
        atol=1e-06,
        rtol=0.0,
    ),
    Case(
        "balking-exponential-patience-cdf",
        lambda: lc.Balking(arrival_rate=2, service=lc.Exponential(1), patience=lc.Exponential(0.5)).workload.cdf(
            [0, 1, 4, 10]
        ),
        [0.07462944145509605, 0.28978879238656835, 0.8950885138718311, 0.9996366051843276],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; closed form",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "balking-deterministic-overload-probability",
        lambda: lc.Balking(arrival_rate=1.5, service=1, patience=2.5).balking_probability,
        0.3531429879478357,
        "level-crossing equation by collocation at two resolutions; extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "balking-constant-join-ppf",
        lambda: lc.Balking(arrival_rate=2, service=lc.Exponential(1), join_probability=0.3).workload.ppf(
            [0.1, 0.5, 0.99]
        ),
        [0.0, 0.4558038919848891, 10.235861405555253],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; closed form",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "balking-join-function-speed-lst",
        lambda: (lambda z: [z.real, z.imag])(
            lc.Balking(
                arrival_rate=2,
                service=lc.Erlang(2, 2.0),
                join_probability=lambda x: 1 / (1 + x),
                speed=lc.Steps([1.5], [1, 2]),
            ).workload.lst(0.5 + 2j)
        ),
        [0.12324873615377331, -0.2607623089669184],
        "level-crossing equation by collocation at two resolutions; phase-type ODE",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "balking-lognormal-exponential-patience-probability",
        lambda: (
            lc.Balking(arrival_rate=1, service=stats.lognorm(0.8), patience=lc.Exponential(0.5)).balking_probability
        ),
        0.4231695718029643,
        "level-crossing equation by collocation at two resolutions; extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "balking-sojourn-deterministic-cdf",
        lambda: lc.Balking(arrival_rate=0.8, service=lc.Exponential(1), sojourn_patience=3).workload.cdf(
            [0, 1, 2.5, 3]
        ),
        [0.46064529654850567, 0.7584560112671264, 0.9865566961552055, 1.0],
        "level-crossing equation by collocation at two resolutions; phase-type ODE",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "balking-sojourn-exponential-probability",
        lambda: (
            lc.Balking(
                arrival_rate=1.5,
                service=lc.Hyperexponential([0.25, 0.75], [0.5, 2.0]),
                sojourn_patience=lc.Exponential(0.25),
            ).balking_probability
        ),
        0.3089988924430457,
        "level-crossing equation by collocation at two resolutions; phase-type ODE",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "mg1-shot-noise-cdf",
        lambda: lc.MG1(arrival_rate=0.6, service=lc.Exponential(2), speed=lambda x: x).workload.cdf([0, 0.001, 0.5, 3]),
        [0.0, 0.026865216041585906, 0.8027404729150412, 0.999232016962871],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; closed form",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "mg1-sqrt-speed-cdf",
        lambda: lc.MG1(arrival_rate=1.5, service=lc.Exponential(1), speed=np.sqrt).workload.cdf([0, 0.25, 2, 10]),
        [0.019764904839663346, 0.08129024006307195, 0.45329005549394247, 0.9906606869092212],
        "level-crossing equation by collocation at two resolutions; phase-type ODE; closed form",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "mg1-steps-lomax-sf",
        lambda: lc.MG1(arrival_rate=1.2, service=stats.lomax(2.5, scale=1.5), speed=lc.Steps([2], [1, 2])).workload.sf(
            [0, 1, 2, 10, 40]
        ),
        [0.803715671049207, 0.594805140582362, 0.39628432895079396, 0.11051915328362694, 0.014152639243012782],
        "level-crossing equation by collocation at two resolutions; extrapolated lattice chain",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "mg1-steps-erlang-tiny-sf",
        lambda: lc.MG1(arrival_rate=1, service=lc.Erlang(2, 2.0), speed=lc.Steps([1, 3], [0.5, 1, 2])).workload.sf(40),
        5.337750723359501e-13,
        "level-crossing equation by collocation at two resolutions; phase-type ODE",
        atol=0.0,
        rtol=1e-06,
    ),
]
