"""Cluster the GeoNames places (CC BY 4.0), print the largest clusters, and write a report."""

import subprocess
import sys
from pathlib import Path

import pandas

from scripts.datasets import places


def sktdpc(*arguments: object) -> None:
    words = list(map(str, arguments))
    print("$ sktdpc", *words, file=sys.stderr, flush=True)
    subprocess.run(
        [sys.executable, "-m", "sktdpc_scale", *words], check=True, stdout=subprocess.DEVNULL
    )


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    table, source, store = places(), folder / "places.csv", folder / "places.zarr"
    table.to_csv(source, index=False)
    outputs = ["-o", folder / "labels.csv", "--clusters", folder / "clusters.csv"]
    sktdpc("run", source, "--store", store, "--keep", "name,country", "--overwrite", *outputs)
    sktdpc("report", store, "-o", folder / "report.html")

    clusters = pandas.read_csv(folder / "clusters.csv")
    print(
        f"\n{len(table):,} places form {len(clusters):,} clusters. The largest, by their centers:\n"
    )
    for cluster in clusters.nlargest(15, "size").itertuples():
        center = table.iloc[cluster.center_row]
        print(f"{cluster.size:>8,} places around {center['name']}, {center['country']}")
    print(
        f"\nOpen {folder / 'report.html'} to see them. The labels are in {folder / 'labels.csv'}."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
