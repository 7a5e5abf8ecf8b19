"""The flags of `scan`."""

from typing import Any

from jaxblock.cli.flags.shared import add_device, add_file, add_list, add_model, add_output, add_reading

SCAN_EXAMPLES = """\
  jaxblock scan trial.csv "yield ~ rep + (1|gen)" genotypes.bed --term gen -o hits.csv --manhattan hits.png
  jaxblock scan trial.csv "yield ~ (1|gen)" calls.vcf.gz --term gen --leave-chromosome-out --threshold 0.05
"""


def add_scan(parser: Any) -> None:
    add_file(parser)
    parser.add_argument("formula", metavar="FORMULA", help="the model without markers, with a random term of the lines")
    parser.add_argument("markers", metavar="MARKERS", help="PLINK's .bed, a VCF, or a table with a row for each line")

    markers = parser.add_argument_group("markers")
    markers.add_argument("--term", metavar="COLUMN", required=True, help="the lines")
    about = (
        "take the lines as unrelated. Otherwise, unless --kinship or --pedigree is given, the markers give a kinship"
    )
    markers.add_argument("--no-kinship", action="store_true", help=about)
    markers.add_argument("--positions", metavar="FILE", help="a table of marker, chromosome and position")
    about = "test each marker beside the kinship of the other chromosomes"
    markers.add_argument("--leave-chromosome-out", action="store_true", help=about)
    markers.add_argument("--min-frequency", type=float, metavar="P", help="of the rarer allele (default: 0.01)")
    markers.add_argument("--refits", type=int, metavar="N", help="where the variances are held (default: 10)")
    markers.add_argument("--ploidy", type=int, metavar="N", help="the highest count (default: 2)")
    add_list(markers, "--missing-calls", "N", "numbers that stand for a missing call", type=float)
    markers.add_argument("--centred", action="store_true", help="the counts are coded -1, 0, 1")

    results = parser.add_argument_group("results")
    about = "simulate the p-value at which any false positive has this chance"
    results.add_argument("--threshold", type=float, metavar="ALPHA", help=about)
    results.add_argument("--replicates", type=int, metavar="N", help="of that (default: 1000)")
    results.add_argument("--seed", type=int, metavar="N", help="of that (default: 0)")
    results.add_argument("--manhattan", metavar="FILE", help="draw the p-values along the genome: .png, .svg or .pdf")
    results.add_argument("--quantiles", metavar="FILE", help="draw them against those of chance")

    model = parser.add_argument_group("model")
    model.add_argument("--method", choices=("reml", "ml"), help="(default: reml, or ml with a family)")
    add_model(model)
    add_device(model)
    add_output(parser, "scan")
    add_reading(parser)
