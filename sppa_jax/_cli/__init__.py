"""The `sppa-jax` command line."""

import click
import jax

from .._kernels import check_switch
from . import cache, fetch, info, interrupt, soclcp5, solve, tables


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sppa-jax")
def main() -> None:
    """Solve second-order cone complementarity problems.

    The exit status is 0 when everything is solved, 1 when not, and 2 for bad input.
    """
    click.get_current_context().with_resource(interrupt.kills())
    jax.config.update("jax_enable_x64", True)
    cache.turn_on()
    try:
        check_switch()
    except ValueError as error:
        raise click.UsageError(str(error)) from None


for module in (fetch, info, soclcp5, solve, tables):
    main.add_command(module.command)
