"""Error laws. Each has mean 0 and variance 1."""

from svjax_kernels.densities.errors.base import ErrorLaw
from svjax_kernels.densities.errors.ged import GED
from svjax_kernels.densities.errors.generalised_t import GeneralisedT
from svjax_kernels.densities.errors.normal import Normal
from svjax_kernels.densities.errors.skew_t import SkewT
from svjax_kernels.densities.errors.student_t import StudentT

ERROR_LAWS: dict[str, ErrorLaw] = {
    "normal": Normal(),
    "t": StudentT(),
    "ged": GED(),
    "skew-t": SkewT(),
    "generalised-t": GeneralisedT(),
}

__all__ = ["ERROR_LAWS", "GED", "ErrorLaw", "Normal", "StudentT"]
