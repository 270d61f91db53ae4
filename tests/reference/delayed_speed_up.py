"""Reference values for DelayedSpeedUp."""

import numpy as np
from scipy import stats

import levelcross as lc
from tests.reference.case import Case

CASES = [
    Case(
        "exponential",
        lambda: (lambda m: [m.mean_cycle, m.crossing_probability, m.fraction_fast, *m.workload.cdf([0, 1, 2, 5])])(
            lc.DelayedSpeedUp(arrival_rate=0.7, service=lc.Exponential(1.0), threshold=2, fast_speed=2, setup_rate=0.5)
        ),
        [
            3.0721673902600464,
            0.26735137125908315,
            0.16500442427080964,
            0.4650044242708097,
            0.690572579970924,
            0.8212371381951237,
            0.9660469862874866,
        ],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-moments-quantiles",
        lambda: (
            lambda m: [m.workload.mean(), m.workload.var(), m.workload.moment(3), *m.workload.ppf([0.1, 0.5, 0.99])]
        )(lc.DelayedSpeedUp(arrival_rate=0.7, service=lc.Erlang(2, 2.0), threshold=2, fast_speed=2, setup_rate=0.5)),
        [0.8224840121657246, 1.5509842432949923, 8.77162032420372, 0.0, 0.21398425240401192, 5.472366045967983],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "hyperexponential-pdf-lst",
        lambda: (
            lambda m: [
                *m.workload.pdf([0.5, 2.9, 3.1, 10]),
                m.workload.lst(0.7),
                m.workload.lst(0.5 + 2j).real,
                m.workload.lst(0.5 + 2j).imag,
            ]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=0.6,
                service=lc.Hyperexponential([0.8, 0.2], [2.0, 0.25]),
                threshold=3,
                fast_speed=1.5,
                setup_rate=2.0,
            )
        ),
        [
            0.1524758159078222,
            0.04254514389255531,
            0.04070005953816936,
            0.01366207932674098,
            0.6183899667982956,
            0.5111680335100947,
            -0.07848912749576901,
        ],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "deterministic-at-threshold",
        lambda: (
            lambda m: [m.mean_cycle, m.crossing_probability, m.fraction_fast, *m.workload.cdf([0, 1, 2, 3, 4, 7])]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=0.4, service=lc.Deterministic(2.0), threshold=2, fast_speed=2, setup_rate=0.5
            )
        ),
        [
            6.153698131821821,
            0.5506710358827785,
            0.2062597720015017,
            0.40625977200150165,
            0.5522957275064956,
            0.7647586174038516,
            0.8564811941343381,
            0.9242129137957358,
            0.9884268883138995,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "every-job-exceeds-threshold",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                m.workload.mean(),
                *m.workload.sf([0.5, 1, 1.5, 4]),
                *m.workload.pdf([1.4, 1.6]),
            ]
        )(lc.DelayedSpeedUp(arrival_rate=0.5, service=1.5, threshold=1, fast_speed=3, setup_rate=1.0)),
        [
            3.453436963471939,
            1.0,
            0.16456660005012586,
            0.5791332001002517,
            0.3534039872557541,
            0.26093993666903037,
            0.11992429444866554,
            0.009950135362404793,
            0.32213202699638244,
            0.06815727969894039,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "uniform-slow-load-1",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                m.workload.mean(),
                m.workload.var(),
                *m.workload.cdf([0, 1, 3, 8]),
            ]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=1.0, service=stats.uniform(0.5, 1.0), threshold=3, fast_speed=2, setup_rate=0.25
            )
        ),
        [
            5.242687464715805,
            0.2954483356276504,
            0.1907418679313183,
            1.761301182616973,
            3.4290684630067174,
            0.1907418679313183,
            0.4308672910171235,
            0.7995789990919613,
            0.9893099151305096,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "empirical-slow-overload",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                *m.workload.cdf([0, 0.5, 1.5, 2.2, 6]),
                m.workload.ppf(0.9),
            ]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=1.0,
                service=lc.Empirical([0.5, 1.5, 3.0], weights=[0.5, 0.3, 0.2]),
                threshold=1.5,
                fast_speed=2.5,
                setup_rate=0.8,
            )
        ),
        [
            3.5989192466715556,
            0.5422122269341666,
            0.3852407961871416,
            0.2778611942807123,
            0.3959219025906504,
            0.5676016297356561,
            0.6526489416528887,
            0.9334660859478989,
            5.1074402627136815,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lognormal",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                m.workload.mean(),
                *m.workload.sf([1, 3, 5, 20]),
            ]
        )(lc.DelayedSpeedUp(arrival_rate=0.6, service=stats.lognorm(0.8), threshold=3, fast_speed=2, setup_rate=0.5)),
        [
            4.343095857761509,
            0.26357795965303715,
            0.2100274946988667,
            1.5763755486241269,
            0.4106330286446515,
            0.1811291377621301,
            0.0860135577172586,
            0.0008606311755666803,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "gamma-half-no-setup",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                m.workload.mean(),
                *m.workload.cdf([0.01, 1, 2, 6]),
            ]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=1.2, service=stats.gamma(0.5, scale=2.0), threshold=2, fast_speed=2, setup_rate=np.inf
            )
        ),
        [
            2.6644854396494666,
            0.30473390321044885,
            0.5127558217931056,
            2.3882289859960157,
            0.315753384292761,
            0.5157623261211791,
            0.643372104600807,
            0.8720488451293192,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lomax-infinite-variance",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                m.workload.mean(),
                1 / m.workload.var(),
                *m.workload.sf([1, 5, 100]),
            ]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=0.8, service=stats.lomax(2.5, scale=1.5), threshold=2, fast_speed=1.6, setup_rate=1.0
            )
        ),
        [
            3.078891502620211,
            0.21692101991722026,
            0.3433171207539142,
            3.28454609669589,
            0.0,
            0.39307550200708485,
            0.1491787280677491,
            0.0019802712658783077,
        ],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "fast-load-0.99",
        lambda: (lambda m: [m.crossing_probability, m.fraction_fast, *m.workload.cdf([0, 4, 50, 300])])(
            lc.DelayedSpeedUp(arrival_rate=1.98, service=lc.Erlang(3, 3.0), threshold=4, fast_speed=2, setup_rate=0.5)
        ),
        [
            0.6656608860155727,
            0.982277093779604,
            0.0022770937796040267,
            0.03498686617193645,
            0.5114612695480353,
            0.9885826736739789,
        ],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "tiny-setup-rate-slow-overload",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.crossing_probability,
                m.fraction_fast,
                m.workload.mean(),
                *m.workload.cdf([0, 100, 5000]),
            ]
        )(
            lc.DelayedSpeedUp(
                arrival_rate=1.2, service=lc.Exponential(1.0), threshold=3, fast_speed=2, setup_rate=0.0001
            )
        ),
        [
            2090.8684042185077,
            0.30713079515173647,
            0.2003985584801281,
            2005.486300630272,
            0.00039855848012816653,
            0.04886503717426555,
            0.9173209851464729,
        ],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=1e-10,
        rtol=1e-10,
    ),
    Case(
        "threshold-150-slow-overload",
        lambda: (lambda m: [m.crossing_probability, m.fraction_fast, *m.workload.cdf([0, 10, 75, 150, 160])])(
            lc.DelayedSpeedUp(arrival_rate=1.5, service=lc.Erlang(2, 2.0), threshold=150, fast_speed=2, setup_rate=1.0)
        ),
        [
            0.4249724058784583,
            0.5026076488966407,
            0.00260764889664069,
            0.06151597749597648,
            0.49346517358803055,
            0.9871782073081118,
            0.9995281846579253,
        ],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-far-tail",
        lambda: lc.DelayedSpeedUp(
            arrival_rate=0.7, service=lc.Erlang(2, 2.0), threshold=2, fast_speed=2, setup_rate=0.5
        ).workload.sf([30, 34]),
        [2.120723045370287e-11, 7.881722626184543e-13],
        "balance equations as a phase-type ODE in multiple precision, at two precisions",
        atol=0.0,
        rtol=1e-06,
    ),
    Case(
        "deterministic-far-tail",
        lambda: lc.DelayedSpeedUp(
            arrival_rate=0.8, service=lc.Deterministic(1.0), threshold=2.3, fast_speed=2, setup_rate=np.inf
        ).workload.sf([15, 17]),
        [4.688108627035746e-11, 1.8405014575355775e-12],
        "balance equations by piecewise polynomial collocation, on two meshes",
        atol=0.0,
        rtol=1e-06,
    ),
]
