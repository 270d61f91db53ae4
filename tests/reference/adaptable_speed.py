"""Reference values for AdaptableSpeed."""

import numpy as np
from scipy import stats

import levelcross as lc
from tests.reference.case import Case

CASES = [
    Case(
        "exponential-cdf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.9, service=lc.Exponential(1.0), thresholds=[3], speeds=[1, 2]
        ).workload.cdf([0, 1, 3, 5]),
        [0.3281684472752725, 0.5789720316020065, 0.8802499849074025, 0.9601386827032656],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-after-pdf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.9, service=lc.Erlang(2, 2.0), thresholds=[3], speeds=[1, 2]
        ).workload_after_arrival.pdf([0.5, 2, 3.5, 8]),
        [0.2884782938617842, 0.2635420642167923, 0.12356340479747518, 0.003508115257524308],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-ppf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.9, service=lc.Erlang(2, 2.0), thresholds=[3], speeds=[1, 2]
        ).workload.ppf([0.1, 0.5, 0.9, 0.99]),
        [0.0, 0.741357165078268, 2.810332879788213, 5.692415640812421],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "hyperexp-three-steps-mean",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.1,
            service=lc.Hyperexponential([0.8, 0.2], [2.0, 0.4]),
            thresholds=[1, 4],
            speeds=[0.6, 1.2, 2.5],
        ).workload.mean(),
        1.6201609414024445,
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "hyperexp-after-lst-complex",
        lambda: np.imag(
            lc.AdaptableSpeed(
                arrival_rate=1.1, service=lc.Hyperexponential([0.8, 0.2], [2.0, 0.4]), thresholds=[2], speeds=[0.8, 1.6]
            ).workload_after_arrival.lst([0.5 + 2j, 1j, 3 - 1j])
        ),
        [-0.15442764359540886, -0.3049694691932607, 0.029090418281005375],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-five-steps-sf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=lc.Erlang(3, 3.0), thresholds=[1, 2, 3.5, 5], speeds=[0.5, 2, 0.8, 3, 1.4]
        ).workload.sf([0, 0.5, 2, 3, 4, 5, 9]),
        [
            0.7489873866809841,
            0.6057698466275004,
            0.2927465833761962,
            0.13414048375283447,
            0.0748072317742941,
            0.04951998356619943,
            0.008045351922434432,
        ],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lst-at-lambda-over-r",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=lc.Erlang(2, 2.5), thresholds=[2], speeds=[0.5, 2]
        ).workload.lst([0, 0.5, 1, 2]),
        [1.0, 0.6747729390735604, 0.5179864643991052, 0.3772631835470796],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "rho1-equals-one",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=lc.Erlang(2, 2.0), thresholds=[4], speeds=[1, 2]
        ).workload.cdf([0, 1, 4, 7]),
        [0.1932519570457093, 0.41397682841280775, 0.9125765006452713, 0.9898003127646537],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "uniform-rho1-above-one",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=stats.uniform(0.5, 1.0), thresholds=[2], speeds=[0.5, 1.5]
        ).workload_after_arrival.cdf([0.75, 1.5, 2, 3, 6]),
        [0.03319381962101309, 0.21553612483016416, 0.3593270414010349, 0.6642215362844434, 0.9579540264677757],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "heavy-traffic-sf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.99, service=lc.Erlang(2, 2.0), thresholds=[5], speeds=[0.7, 1]
        ).workload.sf([0, 5, 50, 300]),
        [0.998551189575996, 0.9573554097058709, 0.5250785581352313, 0.0186620143400999],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "slows-down-pdf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.8, service=lc.Exponential(1.0), thresholds=[2], speeds=[3, 1]
        ).workload.pdf([0.5, 1.9, 2.1, 10]),
        [0.08553629113058442, 0.0920395489311209, 0.09433265398392322, 0.019430177668265883],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "removable-singularity",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.5, service=lc.Exponential(1.0), thresholds=[2], speeds=[1, 3]
        ).workload_after_arrival.pdf([0.5, 1.5, 2.5, 6]),
        [0.27328400783658646, 0.27034149399741636, 0.18022766266494425, 0.031318871660143924],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "deterministic-large-k-50",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=lc.Deterministic(1.0), thresholds=[25], speeds=[0.5, 4]
        ).workload.cdf([0, 10, 20, 24.5, 25, 27]),
        [
            0.0003163742545204684,
            0.02489946680545141,
            0.3258342944238022,
            0.935971703756836,
            0.9826839531229283,
            0.999825894523365,
        ],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-large-k-500",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=lc.Erlang(2, 2.0), thresholds=[250], speeds=[0.5, 2]
        ).workload.cdf([0, 230, 245, 250, 253]),
        [2.0258579040879754e-55, 5.956204246538513e-05, 0.10675342554436616, 0.8590847495312456, 0.9834233927238633],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "exponential-large-k-500-critical-mean",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=lc.Exponential(1.0), thresholds=[500], speeds=[1, 2]
        ).workload_after_arrival.mean(),
        250.008,
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "clearing-erlang",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.2, service=lc.Erlang(2, 2.0), thresholds=[3], speeds=[1, np.inf]
        ).workload.cdf([0, 1, 2.5, 3, 4]),
        [0.352344553551172, 0.6694914417873523, 0.9764871600293831, 1.0, 1.0],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "threshold-zero",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.9, service=lc.Deterministic(1.0), thresholds=[0], speeds=[0.2, 1.5]
        ).workload.cdf([0, 0.5, 1, 2.5]),
        [0.4, 0.5399435230304013, 0.7288475201562036, 0.9315159666550922],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "size-equals-threshold",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.8, service=lc.Deterministic(1.0), thresholds=[1], speeds=[0.5, 2]
        ).workload_after_arrival.cdf([0.5, 1, 1.5, 2, 3]),
        [0.0, 0.37533366893303033, 0.5345257239012247, 0.8222173774852377, 0.9604222603698863],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "empirical-three-steps",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.7,
            service=lc.Empirical([0.5, 1.25, 3.0], weights=[0.5, 0.3, 0.2]),
            thresholds=[1, 2.5],
            speeds=[0.6, 1, 1.8],
        ).workload.cdf([0, 0.5, 1, 2, 2.5, 6]),
        [
            0.3395299449241099,
            0.5117156631907521,
            0.6279260301774416,
            0.7883621824779745,
            0.841288740864633,
            0.9818623653070431,
        ],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lognormal-sf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=0.9, service=stats.lognorm(0.8), thresholds=[3], speeds=[1, 2]
        ).workload.sf([0, 1, 5, 20]),
        [0.7960589829011435, 0.6049088420440484, 0.16740905768690553, 0.00413311576722495],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "gamma-half-cdf",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.5, service=stats.gamma(0.5), thresholds=[2], speeds=[0.6, 1.5]
        ).workload.cdf([0, 0.1, 1, 2, 6]),
        [0.1990778345720976, 0.23870654056158958, 0.5516821378510701, 0.808271932676043, 0.9842605447035481],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lomax-mean",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.0, service=stats.lomax(2.5, scale=1.5), thresholds=[3], speeds=[0.8, 2]
        ).workload.mean(),
        3.5570583703520167,
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "far-tail-hyperexp",
        lambda: lc.AdaptableSpeed(
            arrival_rate=1.1, service=lc.Hyperexponential([0.8, 0.2], [2.0, 0.4]), thresholds=[2], speeds=[0.8, 1.6]
        ).workload.sf([130, 140]),
        [2.1735695375175975e-12, 2.8860261315149566e-13],
        "exact matrix-exponential solution of the phase-type balance ODE, at 100 digits or more",
        atol=0.0,
        rtol=1e-06,
    ),
    Case(
        "far-tail-deterministic",
        lambda: lc.AdaptableSpeed(arrival_rate=0.9, service=1.0, thresholds=[2], speeds=[0.7, 1.8]).workload.sf(
            [21.5, 23]
        ),
        [3.137276396346268e-12, 4.764979876351686e-13],
        "piecewise Legendre collocation of the level-crossing balance equation, at two resolutions",
        atol=0.0,
        rtol=1e-06,
    ),
]
