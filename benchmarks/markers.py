"""Scans of simulated markers beside GEMMA, and a batch of many weighted responses.

python benchmarks/markers.py [--million]

The floor is what any exact scan must do: one eigendecomposition, and the rotation of the markers. The scan's time
includes its fit. With --million, a .bed file of 1,000 lines is written and scanned, for the peak memory.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import pandas as pd

import jaxblock as jb

LINES, MARKERS, FAMILIES = 1200, 40_000, 20


def simulated(lines, markers, seed=0):
    rng = np.random.default_rng(seed)
    base = rng.uniform(0.2, 0.8, markers)
    frequencies = rng.beta(5 * base, 5 * (1 - base), (FAMILIES, markers)).astype(np.float32)
    dosages = 2 * (rng.random((lines, markers), np.float32) < frequencies[np.arange(lines) % FAMILIES]).astype(np.int8)
    y = dosages @ rng.standard_normal(markers, np.float32) / markers**0.5 + rng.normal(size=lines)
    labels = [f"L{each}" for each in range(lines)]
    return pd.DataFrame({"gen": labels, "y": y}), pd.DataFrame(dosages, labels, copy=False)


def write_bed(stem, data, chunks):
    """Of inbred lines, whose number is a multiple of four."""
    count = 0
    with open(f"{stem}.bed", "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for markers in chunks:
            codes = (3 * (markers.to_numpy().T == 0)).astype(np.uint8).reshape(-1, 4)
            file.write((codes << np.arange(0, 8, 2, np.uint8)).sum(1, dtype=np.uint8).tobytes())
            count += markers.shape[1]
    Path(f"{stem}.bim").write_text("".join(f"{1 + 10 * at // count} m{at} 0 {at + 1} A G\n" for at in range(count)))
    Path(f"{stem}.fam").write_text("".join(f"{gen} {gen} 0 0 0 {y}\n" for gen, y in data.itertuples(index=False)))


def exact_scan():
    data, markers = simulated(LINES, MARKERS)
    kinship = jb.genomic_kinship(markers)
    return lambda: f"inflation {jb.scan(jb.fit('y ~ (1|gen)', data, kinship={'gen': kinship}), markers).inflation:.3f}"


def floor():
    markers = simulated(LINES, MARKERS)[1]
    kinship, dosages = jb.genomic_kinship(markers).to_numpy(), markers.to_numpy()

    def job():
        vectors = np.linalg.eigh(kinship)[1]
        for first in range(0, MARKERS, 2000):
            dosages[:, first : first + 2000].T.astype(float) @ vectors

    return job


def weighted_responses():
    data = pd.DataFrame({"group": list("AB") * 24, "subject": np.arange(48) // 4}).astype(str)
    Y = common.simulated(data, {"subject": 0.5}, 20_000)
    weights = np.random.default_rng(1).uniform(0.5, 2, Y.shape)

    def job():
        design = jb.Design.from_formula("~ group + (1|subject)", data)
        return len(jb.fit_batch(design, Y, weights=weights, anova=True, ddf="satterthwaite").table("anova"))

    return job


def gemma():
    data, markers = simulated(LINES, MARKERS)
    with tempfile.TemporaryDirectory() as folder:
        write_bed(f"{folder}/trial", data, [markers])
        np.savetxt(f"{folder}/kinship", jb.genomic_kinship(markers))
        command = ["gemma", "-bfile", "trial", "-k", "kinship", "-lmm", "1"]
        return common.timed(lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True))[0]


def scan_of_file(stem):
    data = pd.read_csv(f"{stem}.csv")
    of_kinship, kinship = common.timed(lambda: jb.genomic_kinship(f"{stem}.bed"))
    of_scan, found = common.timed(lambda: jb.scan(jb.fit("y ~ (1|gen)", data, kinship={"gen": kinship}), f"{stem}.bed"))
    of_picture = common.timed(lambda: jb.plots.manhattan(found).figure.savefig(f"{stem}.svg"))[0]
    figures = {"kinship, s": of_kinship, "scan, s": of_scan, "picture, s": of_picture}
    return figures | {"picture, MB": Path(f"{stem}.svg").stat().st_size / 1e6, "peak, MB": common.peak_megabytes()}


def million():
    data = simulated(1000, 20_000)[0]
    with tempfile.TemporaryDirectory() as folder:
        write_bed(f"{folder}/trial", data, (simulated(1000, 20_000, seed)[1] for seed in range(50)))
        data.to_csv(f"{folder}/trial.csv", index=False)
        return common.result_of(common.start_process(__file__, "--file", f"{folder}/trial"))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--file"]:
        print(json.dumps(scan_of_file(sys.argv[2])))
    elif sys.argv[1:] == ["--million"]:
        print(found := million())
        sys.exit("The scan took more than 1.5 GB." if found["peak, MB"] > 1500 else 0)
    else:
        jobs = {"exact scan": exact_scan, "its floor": floor, "20,000 weighted responses": weighted_responses}
        common.table_of_jobs(__file__, jobs)
        print(f"GEMMA: {gemma():.1f} s" if shutil.which("gemma") else "GEMMA is not installed")
