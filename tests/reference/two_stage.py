"""Reference values for TwoStageGM1."""

from scipy import stats

import levelcross as lc
from tests.reference.case import Case

CASES = [
    Case(
        "exponential",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 3, 4, 5, 9]),
                *m.queue_length_at_arrival.pmf([0, 1, 3, 4, 5, 9]),
            ]
        )(lc.TwoStageGM1(interarrival=lc.Exponential(1.0), service_rates=(1.25, 2.0), threshold=4)),
        [
            16.828125,
            1.5041782729805013,
            1.5041782729805013,
            0.3426183844011142,
            0.2562674094707521,
            0.11142061281337047,
            0.055710306406685235,
            0.027855153203342618,
            0.0017409470752089136,
            0.3426183844011142,
            0.2562674094707521,
            0.11142061281337047,
            0.055710306406685235,
            0.027855153203342618,
            0.0017409470752089136,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "erlang-slow-overload",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 4, 5, 6, 7]),
                *m.queue_length_at_arrival.pmf([0, 1, 4, 5, 6, 7]),
            ]
        )(lc.TwoStageGM1(interarrival=lc.Erlang(2, 2.0), service_rates=(0.8, 2.0), threshold=5)),
        [
            17.09944156999075,
            2.1996027502444178,
            1.9662826918866563,
            0.16172357756106945,
            0.2289339791581345,
            0.12585416612749523,
            0.05477339077206292,
            0.02092157359584819,
            0.007991330015481652,
            0.21823604851219827,
            0.2287878802355164,
            0.10954678154412584,
            0.04184314719169638,
            0.015982660030963304,
            0.006104832901193536,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "hyperexponential-shape",
        lambda: (
            lambda m: [
                m.queue_length.var(),
                *m.queue_length.cdf([0, 2, 6, 12]),
                *m.queue_length.sf([12]),
                *m.queue_length.ppf([0.1, 0.5, 0.99]),
                m.queue_length_at_arrival.var(),
                *m.queue_length_at_arrival.cdf([0, 2, 6, 12]),
                *m.queue_length_at_arrival.sf([12]),
                *m.queue_length_at_arrival.ppf([0.1, 0.5, 0.99]),
            ]
        )(
            lc.TwoStageGM1(
                interarrival=lc.Hyperexponential([0.8, 0.2], [2.0, 0.25]), service_rates=(0.5, 1.8), threshold=6
            )
        ),
        [
            9.401946414778662,
            0.28041698688609296,
            0.5220902783170175,
            0.8811294972009608,
            0.9878455458921079,
            0.012154454107892102,
            0.0,
            2.0,
            13.0,
            9.877402964876183,
            0.11211612185404714,
            0.3649072173226171,
            0.8244214692159826,
            0.9820471761749567,
            0.01795282382504323,
            0.0,
            4.0,
            14.0,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "deterministic-slow-load-1",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 7, 8, 9]),
                *m.queue_length_at_arrival.pmf([0, 1, 7, 8, 9]),
            ]
        )(lc.TwoStageGM1(interarrival=lc.Deterministic(1.0), service_rates=(1.0, 1.5), threshold=8)),
        [
            75.79058516907314,
            3.1320047180309287,
            2.6487220537464213,
            0.09705850623267288,
            0.18911759839581793,
            0.0482958189216586,
            0.023466801987258906,
            0.009790076544791054,
            0.193515682044199,
            0.18250666197057458,
            0.035200202980888357,
            0.014685114817186581,
            0.006126458910223885,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "uniform-threshold-1",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 2, 6]),
                *m.queue_length_at_arrival.pmf([0, 1, 2, 6]),
            ]
        )(lc.TwoStageGM1(interarrival=stats.uniform(0.5, 1.0), service_rates=(0.3, 1.6), threshold=1)),
        [
            1.6518924973657345,
            1.032432810853584,
            0.6518924973657345,
            0.37500000000000006,
            0.37835391891220804,
            0.1493112181822469,
            0.00362133954446436,
            0.6053662702595329,
            0.23889794909159506,
            0.0942771886773644,
            0.0022865643697417832,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "empirical-threshold-2",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 2, 3, 8]),
                *m.queue_length_at_arrival.pmf([0, 1, 2, 3, 8]),
            ]
        )(
            lc.TwoStageGM1(
                interarrival=lc.Empirical([0.2, 1.0, 3.0], weights=[0.5, 0.3, 0.2]),
                service_rates=(0.7, 1.7),
                threshold=2,
            )
        ),
        [
            5.826214559091653,
            1.8306785413098894,
            1.9541626738453457,
            0.31882891389325524,
            0.258954394522638,
            0.15508114701241743,
            0.0981194905026909,
            0.009948020787026652,
            0.2822316243070186,
            0.2636379499211096,
            0.16680313385457454,
            0.10553596503095584,
            0.010699953378560135,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "n-policy",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 4, 5, 6]),
                *m.queue_length_at_arrival.pmf([0, 1, 4, 5, 6]),
            ]
        )(lc.TwoStageGM1(interarrival=lc.Erlang(3, 3.0), service_rates=(0.0, 1.4), threshold=5)),
        [
            15.999964084220633,
            3.8739588694125233,
            3.548540453028939,
            0.03571372452897331,
            0.10714309765084813,
            0.19319242798114084,
            0.13493838411542067,
            0.08024976583376989,
            0.06250014029632807,
            0.1256665081664543,
            0.1889137377615889,
            0.11234967216727783,
            0.06681593930466011,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lognormal-slows-down",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 3, 4, 10]),
                *m.queue_length_at_arrival.pmf([0, 1, 3, 4, 10]),
            ]
        )(lc.TwoStageGM1(interarrival=stats.lognorm(0.8), service_rates=(2.0, 1.0), threshold=3)),
        [
            47.31240328487609,
            1.2863698187086563,
            1.17326099112298,
            0.5220191930073381,
            0.22573100947108035,
            0.05164552413480148,
            0.03590724388380439,
            0.004055817122709404,
            0.5926137615801279,
            0.17399618774010206,
            0.04944886249316951,
            0.03437998539204428,
            0.003883309281068072,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "gamma-half",
        lambda: (
            lambda m: [
                m.queue_length.var(),
                *m.queue_length.cdf([0, 3, 7, 15]),
                *m.queue_length.sf([15]),
                *m.queue_length.ppf([0.5, 0.9, 0.999]),
                m.queue_length_at_arrival.var(),
                *m.queue_length_at_arrival.cdf([0, 3, 7, 15]),
                *m.queue_length_at_arrival.sf([15]),
                *m.queue_length_at_arrival.ppf([0.5, 0.9, 0.999]),
            ]
        )(lc.TwoStageGM1(interarrival=stats.gamma(0.5, scale=2.0), service_rates=(0.9, 2.5), threshold=7)),
        [
            5.808625775254947,
            0.2539471881903707,
            0.6872404120584118,
            0.9640281735483784,
            0.9996606565639373,
            0.0003393434360627027,
            2.0,
            6.0,
            14.0,
            6.234257141807212,
            0.17007033443994074,
            0.6252123609444458,
            0.949796138987002,
            0.9995263973953984,
            0.00047360260460161123,
            3.0,
            6.0,
            14.0,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "lomax-infinite-variance",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 9, 10, 11, 30]),
                *m.queue_length_at_arrival.pmf([0, 1, 9, 10, 11, 30]),
            ]
        )(lc.TwoStageGM1(interarrival=stats.lomax(1.5, scale=0.5), service_rates=(1.0, 3.0), threshold=10)),
        [
            34.63272823090329,
            3.0890473930640168,
            4.9964838064964425,
            0.39823997586913734,
            0.07666376242183746,
            0.034549605093944336,
            0.02063636040269259,
            0.013252505759534678,
            2.9371833468806732e-06,
            0.09591337689696247,
            0.09983082870196744,
            0.061909081208077775,
            0.039757517278604035,
            0.02553195992112797,
            5.6587070290166e-06,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "fast-load-0.99",
        lambda: (lambda m: [*m.queue_length.sf([0, 10, 100, 500]), *m.queue_length_at_arrival.sf([0, 10, 100, 500])])(
            lc.TwoStageGM1(interarrival=lc.Erlang(2, 1.98), service_rates=(0.5, 1.0), threshold=10)
        ),
        [
            0.9985313844300618,
            0.9133170980225609,
            0.27324496088363387,
            0.0012804266666570157,
            0.997928438031207,
            0.9102556846581366,
            0.27232905141821173,
            0.0012761347122876557,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=0.0,
    ),
    Case(
        "threshold-200-long-cycle",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 10]),
                *m.queue_length_at_arrival.pmf([0, 1, 10]),
            ]
        )(lc.TwoStageGM1(interarrival=lc.Erlang(2, 2.0), service_rates=(1.5, 3.0), threshold=200)),
        [
            4.514427263542334e48,
            1.5687293044088437,
            1.3530939566132656,
            0.3333333333333333,
            0.2833149372523055,
            0.0019474559608309947,
            0.42497240587845825,
            0.2443708601203332,
            0.0016797613737214534,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=1e-10,
    ),
    Case(
        "threshold-2000-slow-overload",
        lambda: (
            lambda m: [
                m.mean_cycle,
                m.queue_length.mean(),
                m.queue_length_at_arrival.mean(),
                *m.queue_length.pmf([0, 1, 1000, 1999, 2001]),
                *m.queue_length_at_arrival.pmf([0, 1, 1000, 1999, 2001]),
            ]
        )(lc.TwoStageGM1(interarrival=lc.Deterministic(1.0), service_rates=(0.6, 2.0), threshold=2000)),
        [
            6996.119999025083,
            999.8045546023131,
            999.3045900962866,
            0.00016044600617176868,
            0.00042880911139575264,
            0.000500277296628378,
            0.00033175732266442633,
            2.4462390279959826e-05,
            0.0003573409261631272,
            0.0004712343599708744,
            0.000500277296628378,
            0.0002407859315850902,
            9.940921951208006e-06,
        ],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=1e-10,
        rtol=1e-10,
    ),
    Case(
        "uniform-far-tail",
        lambda: (lambda m: [*m.queue_length.sf([25, 29]), *m.queue_length_at_arrival.sf([25, 29])])(
            lc.TwoStageGM1(interarrival=stats.uniform(0.0, 2.0), service_rates=(0.8, 2.0), threshold=5)
        ),
        [4.058077933730045e-11, 6.874341637536964e-13, 2.9280471174251046e-11, 4.960081236656822e-13],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=0.0,
        rtol=1e-06,
    ),
    Case(
        "below-threshold-far-tail",
        lambda: (lambda m: [*m.queue_length.sf([35, 39]), *m.queue_length_at_arrival.sf([35, 39])])(
            lc.TwoStageGM1(interarrival=lc.Exponential(1.0), service_rates=(2.0, 4.0), threshold=200)
        ),
        [1.4551915228366855e-11, 9.094947017729284e-13, 1.4551915228366855e-11, 9.094947017729284e-13],
        "embedded chain on (count, stage) by state elimination in extended precision, at two resolutions",
        atol=0.0,
        rtol=1e-06,
    ),
]
