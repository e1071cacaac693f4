"""Writes modelDescription.xml."""

import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from forestep.gen.describe.model import Model

from .variables import Scalar

_SAMPLES = 100  # in the default experiment
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_CAPABILITIES = (
    "canHandleVariableCommunicationStepSize",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
    "canSerializeFMUstate",
)


def model_description(
    model: Model, variables: list[Scalar], sources: Iterable[str], guid: str
) -> bytes:
    """`sources` are the files to compile."""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=model.name,
        guid=guid,
        description=f"Model predictive controller for {model.name}",
        generationTool="forestep",
        variableNamingConvention="structured",
    )
    kind = SubElement(
        root, "CoSimulation", {"modelIdentifier": model.name} | dict.fromkeys(_CAPABILITIES, "true")
    )
    _add_list(kind, "SourceFiles", "File", "name", sources)
    units = dict.fromkeys(_as_text(each.unit) for each in variables if each.unit)
    _add_list(root, "UnitDefinitions", "Unit", "name", units)
    _add_list(root, "LogCategories", "Category", "name", ["logStatusWarning", "logStatusError"])
    times = {
        "startTime": 0,
        "stopTime": _SAMPLES * model.sample_time,
        "stepSize": model.sample_time,
    }
    SubElement(root, "DefaultExperiment", {key: repr(float(each)) for key, each in times.items()})
    SubElement(root, "ModelVariables").extend(map(_scalar, variables))

    # An output that lists no dependencies has them all, as these do.
    outputs = [str(i) for i, each in enumerate(variables, 1) if each.causality == "output"]
    structure = SubElement(root, "ModelStructure")
    for tag in ("Outputs", "InitialUnknowns"):
        _add_list(structure, tag, "Unknown", "index", outputs)
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _scalar(variable: Scalar) -> Element:
    element = Element(
        "ScalarVariable",
        name=variable.name,
        valueReference=str(variable.reference),
        description=variable.description,
        causality=variable.causality,
        variability=variable.variability,
    )
    typed = SubElement(element, variable.type)
    if variable.unit:
        typed.set("unit", _as_text(variable.unit))
    if variable.start is not None:
        typed.set("start", repr(float(variable.start)))
    return element


def _add_list(parent: Element, tag: str, item: str, key: str, values: Iterable[str]) -> None:
    """The schema allows no empty list."""
    if items := [Element(item, {key: value}) for value in values]:
        SubElement(parent, tag).extend(items)


def _as_text(text: str) -> str:
    """With a space for each character that XML cannot hold, even escaped."""
    return _NOT_IN_XML.sub(" ", text)
