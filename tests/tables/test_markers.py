"""Each format is written here from its specification, and must give the frame's dosages."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.tables.markers import dosages, opening

COUNTS = pd.DataFrame(np.random.default_rng(0).choice([0, 1, 2, np.nan], (7, 300), p=[0.4, 0.2, 0.35, 0.05]))
COUNTS = COUNTS.set_axis(["007", "NA1", *"abcde"]).add_prefix("snp")


def plink(folder):
    (folder / "m.fam").write_text("".join(f"family {each} 0 0 0 -9\n" for each in COUNTS.index))
    (folder / "m.bim").write_text("".join(f"1\t{each}\t0\t{at + 1}\tA\tG\n" for at, each in enumerate(COUNTS)))
    codes = np.pad(COUNTS.fillna(3).replace({2: 0, 3: 1, 1: 2, 0: 3}).to_numpy(int).T, ((0, 0), (0, 1)))
    (folder / "m.bed").write_bytes(b"\x6c\x1b\x01" + bytes((codes.reshape(-1, 4) @ [1, 4, 16, 64]).tolist()))
    return folder / "m.bed"


def vcf(folder):
    calls = COUNTS.map(lambda each: {0: "0/0", 1: "0|1", 2: "1/1"}.get(each, "./."))
    head = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *COUNTS.index]
    rows = [["1", str(at + 1), each, "G", "A", ".", ".", ".", "GT", *calls[each]] for at, each in enumerate(calls)]
    about = '##fileformat=VCFv4.2\n##contig=<ID=1>\n##FORMAT=<ID=GT,Number=1,Type=String,Description="call">\n'
    (folder / "m.vcf").write_text(about + "".join("\t".join(each) + "\n" for each in [head, *rows]))
    return folder / "m.vcf"


def text(folder):
    COUNTS.rename_axis("line").to_csv(folder / "m.csv")
    return folder / "m.csv"


def compressed(write):
    def written(folder):
        path = write(folder)
        (packed := path.with_name(path.name + ".gz")).write_bytes(gzip.compress(path.read_bytes()))
        return packed

    return written


FORMATS = {"bed": plink, "vcf": vcf, "vcf.gz": compressed(vcf), "csv": text, "csv.gz": compressed(text)}


@pytest.fixture(params=FORMATS)
def path(request, tmp_path, monkeypatch):
    if "csv" not in request.param:
        pytest.importorskip("bed_reader" if request.param == "bed" else "cyvcf2")
    monkeypatch.setattr(dosages, "ELEMENTS_AT_ONCE", 1)
    monkeypatch.setattr(opening, "MOST_BYTES", 100)
    return FORMATS[request.param](tmp_path)


def test_a_file_is_read_in_chunks(path):
    chunks = list(dosages.MarkerDosages.of(path, None, 2, (), False))
    filled = COUNTS.fillna(COUNTS.mean())
    assert [len(each.about) for each in chunks] == [128, 128, 44]
    assert_allclose(np.hstack([each.values for each in chunks]), filled)
    about = pd.concat([each.about for each in chunks])
    assert about.index.tolist() == list(COUNTS)
    assert "csv" in path.name or about.iloc[-1].tolist() == ["1", 300, "A"]
    centred, frequency = filled - filled.mean(), filled.mean() / 2
    kinship = jb.genomic_kinship(path)
    assert kinship.index.tolist() == COUNTS.index.tolist()
    assert_allclose(kinship, centred @ centred.T / (2 * frequency * (1 - frequency)).sum(), atol=1e-12)


@pytest.mark.parametrize("lost", [9, 400])
def test_a_truncated_file_is_refused(path, lost):
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(jb.JaxblockError, match=f"{path.name}.*(truncated|to its end)"):
        jb.genomic_kinship(path)


def test_a_file_that_belongs_beside_the_bed_is_named(tmp_path):
    pytest.importorskip("bed_reader")
    bed = plink(tmp_path)
    (tmp_path / "m.fam").unlink()
    with pytest.raises(jb.JaxblockError, match=r"m\.fam"):
        jb.genomic_kinship(bed)
