"""A new process's first default fit, with the imports. It prints the seconds."""

import time

if __name__ == "__main__":
    start = time.perf_counter()
    import jaxhmm

    jaxhmm.fit(jaxhmm.data.sp500_returns(), states=3, order=1, emission="volatility")
    print(time.perf_counter() - start)
