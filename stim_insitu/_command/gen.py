"""`gen`: writes one of the built-in codes or circuits."""

import argparse

from stim_insitu._command.options import NOISE_MODELS, add_output, probability, say, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        metavar="NAME",
        help="a static code (repetition, five_qubit, steane, surface, color_832, bicycle_72, "
        "bicycle_144) or a circuit (memory, ghz)",
    )
    parser.add_argument(
        "--distance",
        type=whole_number(2),
        metavar="D",
        help="for repetition, surface and memory (default: 3)",
    )
    parser.add_argument(
        "--rounds", type=whole_number(1), metavar="R", help="for memory (default: 9)"
    )
    parser.add_argument(
        "--basis", help="X or Z; for ghz, the logical Pauli on each block, such as XXYY"
    )
    parser.add_argument(
        "--noise", choices=NOISE_MODELS, help="for memory and ghz, in place of the paper's noise"
    )
    parser.add_argument(
        "--p",
        type=probability,
        metavar="P",
        help="the noise strength; 0 for none (default: 0.015 for codes, 0.01 for memory, "
        "0.005 for ghz)",
    )
    parser.add_argument(
        "--swap_cx_order",
        action="store_true",
        help="for memory, use the order of gates that is not fault tolerant",
    )
    add_output(parser, "--out", default="-", help="the circuit (default: standard output)")


def run(args: argparse.Namespace) -> int:
    from stim_insitu._base.files import write_outputs
    from stim_insitu._base.stim_text import circuit_text
    from stim_insitu._codes.generate import generate

    circuit = generate(
        args.name,
        distance=args.distance,
        rounds=args.rounds,
        basis=args.basis,
        noise=args.noise,
        p=args.p,
        swap_cx_order=args.swap_cx_order,
    )
    write_outputs({args.out: circuit_text(circuit)})
    say(
        args,
        f"{args.name}: qubits {circuit.num_qubits}, detectors {circuit.num_detectors}, "
        f"observables {circuit.num_observables}",
    )
    return 0
