"""`stim-insitu apply`."""

import argparse

from stim_insitu._base.files import write_outputs
from stim_insitu._command import options

_SOURCES = {
    "step": "take the rates learned for their step",
    "operation": "take the error learned for their operation on their qubits",
    "site": "are scaled as their site was",
    "new_site": "are on new sites, and are scaled as their kind was",
    "operation_mean": "are on new sites, and take the mean error of their operation",
    "absent": "are set to zero: the device's measurements were fitted without them",
    "unknown_kind": "keep their prior: the device lacks their kind",
    "fixed": "keep their prior: they are fixed",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "--device", required=True, help="what `fit --device_out` wrote")
    options.add_input(
        parser, "--circuit", required=True, help="its noise instructions get the device's rates"
    )
    parser.add_argument(
        "--noise", choices=options.NOISE_MODELS, help="first put this model on a noiseless circuit"
    )
    parser.add_argument(
        "--p", type=options.probability, metavar="P", help="the strength of --noise"
    )
    parser.add_argument(
        "--draw_new_sites",
        action="store_true",
        help="scatter the sites that the device lacks by its learned spread",
    )
    options.add_gauge(parser)
    options.add_seed(parser)
    options.add_output(parser, "--circuit_out", help="the circuit with the device's noise")
    options.add_output(parser, "--dem_out", help="its detector error model")
    parser.set_defaults(dem=None)


def run(args: argparse.Namespace) -> int:
    import stim

    from stim_insitu._device.dem import dem_text_of
    from stim_insitu._device.device import Device, transfer

    device, circuit = Device.from_file(args.device), options.load_source(args)
    result = transfer(device, circuit, draw_new_sites=args.draw_new_sites, seed=args.seed)
    text, outputs = result.text(), {}
    if args.circuit_out:
        outputs[args.circuit_out] = text
    if args.dem_out:
        outputs[args.dem_out] = dem_text_of(stim.Circuit(text))
    write_outputs(outputs)
    lines = [f"Of {sum(result.sources.values()):,} channels:"]
    lines += [f"  {n:,} {_SOURCES[name]}" for name, n in result.sources.items() if n]
    if result.by_operation.lumps_idling:
        lines.append(
            "Only one of the two has channels for idling during readout, so each qubit takes the "
            "device's total idling in a round."
        )
    if leakage := result.leakage:
        lines.append(f"{leakage.known:,} qubits take the leakage learned for them.")
        if leakage.new:
            lines.append(f"{leakage.new:,} are new, and leak as those in their role do.")
    if not outputs:
        lines.append("Nothing was written. Add --circuit_out or --dem_out.")
    options.say(args, "\n".join(lines))
    return 0
