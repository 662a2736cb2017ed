"""Write the bundled closes from the `arch` package: `python -m experiments.extract_sp500`."""

from pathlib import Path

from arch.data import sp500

TARGET = Path(__file__).parents[1] / "jaxhmm" / "data" / "sp500.csv"


def main(target: Path = TARGET) -> None:
    closes = sp500.load().loc["2008-01-02":"2011-12-29", "Close"]
    closes.rename("close").rename_axis("date").to_csv(target)
    print(f"wrote {len(closes):,} closes to {target}")


if __name__ == "__main__":
    main()
