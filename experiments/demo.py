"""``make demo``: the Bayesian envelope on the Barro growth data, at nine levels."""

import time

import eqrjax as eq


def main() -> None:
    start = time.perf_counter()
    fit = eq.bayes_envelope_qr("y.net ~ .", eq.datasets.barro(), tau=[k / 10 for k in range(1, 10)])
    seconds = time.perf_counter() - start
    print(fit)
    fit.plot().savefig("barro.png", dpi=110)
    print(f"\nThe fit took {seconds:.0f} s, compilation included. The coefficient plot is in barro.png.")


if __name__ == "__main__":
    main()
