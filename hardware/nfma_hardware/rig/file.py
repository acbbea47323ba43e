"""The rig file: which motor moves which antenna, and how far it may go."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from nfma_core.documents import Count, Document, Number, Section, parse
from nfma_core.errors import InputError, check_known, suggestion

Floats = NDArray[np.float64]

AXIS_LETTERS = "XYZABCUVW"
FIRMWARES = ("grbl", "grblhal", "fluidnc", "marlin")
EXAMPLE_RIGS = ("xy-stage", "eight-rails")
MAX_RIG_ANTENNAS = 256
_FARTHEST_HOME_MM = 50  # from the travel; more suggests that the two use different coordinates

Millimetres = Annotated[Number, Field(ge=-100_000, le=100_000)]
_UPPER = BeforeValidator(lambda value: value.strip().upper() if isinstance(value, str) else value)
_LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_Firmware = Literal["auto", "grbl", "grblhal", "fluidnc", "marlin", "python"]
_STAGE_KEYS = ("tolerance_mm", "timeout_s", "move_timeout_s", "absolute")
_UsbName = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]


class Controller(Section):
    """One board or, with `firmware = "python"`, a `Stage`. `homing = false` says: no switches.

    `usb_serial` and `usb_location` find the board whatever its device name, and overrule `port`.
    """

    NEWER_KEYS: ClassVar[Mapping[str, int]] = dict.fromkeys(
        ("usb_serial", "usb_location", "_newer_firmware", *_STAGE_KEYS), 2
    )

    port: str | None = None
    firmware: Annotated[_Firmware, _LOWER] = "auto"
    baud: Count | None = Field(default=None, ge=300, le=12_000_000)
    homing: bool = True
    usb_serial: _UsbName | None = None
    usb_location: _UsbName | None = None
    tolerance_mm: Number | None = Field(default=None, gt=0, le=10)
    timeout_s: Number | None = Field(default=None, gt=0, le=600)  # for one call
    move_timeout_s: Number | None = Field(default=None, gt=0, le=86_400)
    absolute: bool | None = None  # its readings hold through a power cut

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.is_stage:
            for key in (key for key in _STAGE_KEYS if getattr(self, key) is not None):
                raise ValueError(f'{key} is for firmware = "python" only; remove it')
        elif self.baud or self.named_by_usb or (self.port and not self.port.startswith("sim://")):
            raise ValueError(
                'with firmware = "python" the stage opens its own connection, so it takes no '
                "port, baud or USB name; give the stage by --stage NAME=FILE.py:CLASS"
            )
        return self

    @property
    def is_stage(self) -> bool:
        return self.firmware == "python"

    @property
    def _newer_firmware(self) -> str | None:
        """Stands in `NEWER_KEYS` for the value that format 1 lacks."""
        return self.firmware if self.is_stage else None

    def arrival_mm(self, axis: "Axis") -> float:
        """How far a reading may lie from its target. A board reports whole steps."""
        return (self.tolerance_mm or 0.5 / axis.steps_per_mm) if self.is_stage else 0.0

    @property
    def named_by_usb(self) -> bool:
        return bool(self.usb_serial or self.usb_location)


class Axis(Section):
    """One motor. Its machine coordinate is `origin_mm + direction * (y or z in mm)`."""

    NEWER_KEYS: ClassVar[Mapping[str, int]] = {"self_locking": 2}

    controller: str
    axis: Annotated[Literal["X", "Y", "Z", "A", "B", "C", "U", "V", "W"], _UPPER]
    origin_mm: Millimetres
    direction: Count = 1
    travel_mm: tuple[Millimetres, Millimetres]
    steps_per_mm: Number = Field(ge=1, le=25_600)
    feed_mm_min: Number = Field(ge=1, le=100_000)
    acceleration_mm_s2: Number = Field(ge=0.1, le=100_000)
    home_mm: Millimetres | None = None
    margin_mm: Number = Field(default=0.0, ge=0)
    backlash_mm: Number = Field(default=0.0, ge=0, le=10)
    self_locking: bool | None = None  # a z axis that stays where it is while its motor is off

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.travel_mm
        if self.direction not in (1, -1):
            raise ValueError(f"direction must be 1 or -1, not {self.direction}")
        if low > high:
            raise ValueError(f"travel_mm must be [lowest, highest]; write [{high:g}, {low:g}]")
        if high - low < 1 or (high - low) * self.steps_per_mm < 2:
            raise ValueError(f"travel_mm spans only {high - low:g} mm; give it in millimetres")
        if 2 * self.margin_mm >= high - low:
            raise ValueError("margin_mm at both ends leaves no travel; make it smaller")
        if not low - _FARTHEST_HOME_MM <= self.homed_mm <= high + _FARTHEST_HOME_MM:
            raise ValueError("home_mm lies far outside travel_mm; both are machine coordinates")
        return self

    @property
    def homed_mm(self) -> float:
        """Where homing ends: `home_mm`, or else the end of the travel nearer to machine zero."""
        return min(self.travel_mm, key=abs) if self.home_mm is None else self.home_mm

    def to_metres(self, machine_mm: float) -> float:
        """The y or z of the antenna at a machine coordinate."""
        return round(self.direction * (machine_mm - self.origin_mm) / 1000, 12) + 0.0


class Antenna(Section):
    """Each of y and z is either driven by an axis or fixed."""

    y: Axis | None = None
    z: Axis | None = None
    fixed_y_mm: Millimetres | None = None
    fixed_z_mm: Millimetres | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, axis, fixed in zip("yz", self.axes, self.fixed_mm, strict=True):
            if (axis is None) == (fixed is None):
                raise ValueError(f"give either an [antennas.{name}] table or fixed_{name}_mm")
        return self

    @property
    def axes(self) -> tuple[Axis | None, Axis | None]:
        return self.y, self.z

    @property
    def fixed_mm(self) -> tuple[float | None, float | None]:
        return self.fixed_y_mm, self.fixed_z_mm


class Motor(NamedTuple):
    """An axis with its place in an (antennas, 2) array."""

    at: tuple[int, int]
    axis: Axis


class Rig(Document):
    """A testbed: controllers, antennas, and the distance that antennas must keep.

    Each of an antenna's y and z is fixed, or driven by an axis with the machine coordinate::

        machine_mm = origin_mm + direction * 1000 * (y or z in metres)

    The manual's page on rigs describes every key.

    Attributes:
        name: A label.
        clearance_mm: The least distance between two antennas' centres, in millimetres.
        settle_s: The wait after each arrival, in seconds.
        home_order: What is homed after what: controllers, or single axes such as "left.X".
        controllers: Each board or Python stage, by its name.
        antennas: For each antenna, the axis or the fixed value of its y and its z.

    Example:
        >>> import nfma_hardware as hw
        >>> hw.example_rig("eight-rails").save("rig.toml")
        >>> hw.Rig.load("rig.toml").boxes_m.shape
        (8, 4)
    """

    NEWEST_FORMAT: ClassVar[int] = 2

    name: str = "rig"
    clearance_mm: Number = Field(default=0.0, ge=0, le=100_000)
    settle_s: Number = Field(default=0.0, ge=0, le=600)
    home_order: tuple[str, ...] | None = Field(default=None, max_length=2 * MAX_RIG_ANTENNAS)
    controllers: dict[str, Controller] = Field(min_length=1, max_length=2 * MAX_RIG_ANTENNAS)
    antennas: tuple[Antenna, ...] = Field(min_length=1, max_length=MAX_RIG_ANTENNAS)

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        if len(self.antennas) > 1 and self.clearance_mm < 0.1:
            raise ValueError(
                "clearance_mm: several antennas need the least distance between their centres, "
                "in millimetres (0.1 or more)"
            )
        used: dict[tuple[str, str], str] = {}
        for (antenna, coordinate), axis in self.motors():
            field = f"antennas[{antenna + 1}].{'yz'[coordinate]}"
            if axis.controller not in self.controllers:
                hint = suggestion(axis.controller, self.controllers)
                raise ValueError(f"{field}.controller: no controller {axis.controller!r}; {hint}")
            if self.controllers[axis.controller].firmware == "grbl" and axis.axis not in "XYZ":
                raise ValueError(f"{field}.axis: Grbl has only X, Y and Z; use grblhal or fluidnc")
            if (self.controllers[axis.controller].tolerance_mm or math.inf) < (
                half_step := 0.5 / axis.steps_per_mm
            ):
                raise ValueError(
                    f"controllers.{axis.controller}.tolerance_mm: must be at least half a step of "
                    f"{axis.axis}, {half_step:g} mm; raise it, or raise steps_per_mm"
                )
            if (other := used.setdefault((axis.controller, axis.axis), field)) != field:
                raise ValueError(f"{field}: axis {axis.axis} already drives {other}; use another")
        for name in self.controllers.keys() - {controller for controller, _ in used}:
            raise ValueError(f"controllers.{name}: drives no antenna; remove it")
        boards = self.controllers.values()
        ports = Counter(board.port for board in boards if board.port and not board.named_by_usb)
        for port, count in ports.items():
            if count > 1 and port.removeprefix("sim://") not in FIRMWARES:
                raise ValueError(f"controllers: {count} share the port {port}; give each its own")
        named = [(board.usb_serial, board.usb_location) for board in boards if board.named_by_usb]
        if len(set(named)) < len(named):
            raise ValueError(
                "controllers: two have the same usb_serial and usb_location; give each its own, "
                "as `nfma ports` shows them"
            )
        self.homing_steps()
        return self

    def motors(self, controller: str | None = None) -> list[Motor]:
        """Every driven coordinate.

        Args:
            controller: Give only those of the controller with this name.

        Returns:
            Each motor's `axis`, and `at`, its index in an array of shape (antennas, 2).
        """
        return [
            Motor((index, coordinate), axis)
            for index, antenna in enumerate(self.antennas)
            for coordinate, axis in enumerate(antenna.axes)
            if axis is not None and controller in (None, axis.controller)
        ]

    def homing_steps(self) -> list[tuple[str, str | None]]:
        """The homing order.

        Returns:
            Pairs of a controller's name and an axis letter; None means the whole board.
        """
        switched = [name for name, board in self.controllers.items() if board.homing]
        waiting = {name: {motor.axis.axis for motor in self.motors(name)} for name in switched}
        steps: list[tuple[str, str | None]] = []
        for entry in switched if self.home_order is None else self.home_order:
            name, _, letter = (entry, "", "") if entry in waiting else entry.rpartition(".")
            if name not in waiting:
                hint = suggestion(entry, switched) if switched else "remove home_order"
                raise ValueError(f"home_order: {entry!r} is no controller with switches; {hint}")
            if letter and self.controllers[name].is_stage:
                raise ValueError(f"home_order: a stage homes all its axes at once; write {name!r}")
            letters = {letter.upper()} if letter else {m.axis.axis for m in self.motors(name)}
            if not letters <= waiting[name]:
                raise ValueError(f"home_order: {entry!r} names an axis that is unused or repeated")
            waiting[name] -= letters
            steps.append((name, letter.upper() or None))
        for name, letters in waiting.items():
            if letters:
                raise ValueError(f"home_order: '{name}.{min(letters)}' is missing; add it")
        return steps

    @property
    def virtual(self) -> bool:
        """Whether one antenna visits the positions of a layout in turn."""
        return len(self.antennas) == 1

    @property
    def clearance_m(self) -> float:
        """The distance to keep between targets: `clearance_mm`, and what tolerances can cost."""
        misses = sorted(
            math.hypot(*(self.controllers[a.controller].tolerance_mm or 0 for a in one.axes if a))
            for one in self.antennas
        )
        return (self.clearance_mm + (0 if self.virtual else sum(misses[-2:]))) / 1000

    @property
    def boxes_m(self) -> Floats:
        """Where targets may lie, as y_min, y_max, z_min, z_max: shape (antennas, 4)."""
        return self._boxes(margins=1)

    @property
    def travel_m(self) -> Floats:
        """Like `boxes_m`, with the margins that are kept for taking up backlash."""
        return self._boxes(margins=0)

    @property
    def step_m(self) -> Floats:
        """The length of a motor step, 0 for a fixed coordinate: shape (antennas, 2)."""
        return self._of_each_axis(lambda axis: 1e-3 / axis.steps_per_mm)

    @property
    def grid_origin_m(self) -> Floats:
        """Reachable positions are this plus whole steps: shape (antennas, 2)."""
        origin: Floats = np.array([[mm or 0.0 for mm in one.fixed_mm] for one in self.antennas])
        origin /= 1000
        for at, axis in self.motors():
            origin[at] = axis.to_metres(0.0)
        return origin

    @property
    def home_m(self) -> Floats:
        """Where the antennas stand after homing: shape (antennas, 2)."""
        home = self.grid_origin_m
        for at, axis in self.motors():
            home[at] = axis.to_metres(axis.homed_mm)
        return home

    @property
    def backlash_m(self) -> Floats:
        """The play that moves take up: shape (antennas, 2)."""
        return self._of_each_axis(lambda axis: axis.backlash_mm / 1000)

    @property
    def tolerance_m(self) -> Floats:
        """How far a stage may read from its target; 0 on a board: shape (antennas, 2)."""
        return self._of_each_axis(lambda x: self.controllers[x.controller].arrival_mm(x) / 1000)

    @property
    def fingerprint(self) -> str:
        """A hash of the geometry. Ports, names, speeds, margins and backlash do not enter."""
        # Stored calibrations are tied to this value: never change what goes in.
        numbers = [self.grid_origin_m.ravel(), self.travel_m.ravel()]
        numbers += [np.array([m.axis.direction * m.axis.steps_per_mm for m in self.motors()])]
        text = ",".join(str(round(value * 1e9)) for value in np.concatenate(numbers).tolist())
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def with_backlash(self, backlash_mm: ArrayLike) -> Self:
        """The same rig with other backlash. Fixed coordinates ignore it.

        Args:
            backlash_mm: The play in millimetres: one value, or shape (antennas, 2).

        Returns:
            A new rig.

        Example:
            >>> import nfma_hardware as hw
            >>> rig = hw.example_rig("xy-stage")
            >>> rig.with_backlash(0.1).backlash_m.tolist()
            [[0.0001, 0.0001]]
        """
        values = self.per_coordinate(backlash_mm, "backlash_mm")
        data = self.to_dict()
        for at, _ in self.motors():
            data["antennas"][at[0]]["yz"[at[1]]]["backlash_mm"] = float(values[at])
        return self.from_dict(data)

    def with_ports(self, ports: str | Mapping[str, str]) -> Self:
        """The same rig on other ports, which replace any `usb_serial` and `usb_location`.

        Args:
            ports: A device or pyserial URL for a rig of one board, or one for each name.

        Returns:
            A new rig.

        Example:
            >>> import nfma_hardware as hw
            >>> rig = hw.example_rig("xy-stage")
            >>> rig.with_ports("COM4").controllers["stage"].port
            'COM4'
        """
        if isinstance(ports, str):
            boards = [name for name, one in self.controllers.items() if not one.is_stage]
            if len(boards) > 1:
                raise InputError(
                    f"this rig has {len(boards)} controllers, so one port is not "
                    f"enough; give NAME=PORT for each of: {', '.join(boards)}"
                )
            ports = dict.fromkeys(boards or self.controllers, ports)
        data: dict[str, Any] = self.to_dict()
        for name, port in ports.items():
            check_known("controller", name, self.controllers)
            data["controllers"][name] |= {"port": port, "usb_serial": None, "usb_location": None}
        return self.from_dict(data)

    def per_coordinate(self, values: ArrayLike, name: str) -> Floats:
        """Spread values over every antenna's y and z.

        Args:
            values: One number, or whatever broadcasts to shape (antennas, 2).
            name: What an error message calls them.

        Returns:
            A read-only array of shape (antennas, 2).
        """
        shape = (len(self.antennas), 2)
        try:
            return np.broadcast_to(np.asarray(values, dtype=np.float64), shape)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one number or an array of shape {shape}") from None

    def _of_each_axis(self, value: Callable[[Axis], float]) -> Floats:
        """Shape (antennas, 2), with 0 for a fixed coordinate."""
        values = np.zeros((len(self.antennas), 2))
        for at, axis in self.motors():
            values[at] = value(axis)
        return values

    def _boxes(self, margins: int) -> Floats:
        boxes = np.repeat(self.grid_origin_m[:, :, None], 2, axis=2)
        for at, axis in self.motors():
            (low, high), margin = axis.travel_mm, margins * axis.margin_mm
            boxes[at] = sorted((axis.to_metres(low + margin), axis.to_metres(high - margin)))
        return boxes.reshape(-1, 4)


def example_rig_text(name: str) -> str:
    """A shipped rig as a commented file."""
    check_known("example rig", name, EXAMPLE_RIGS)
    return files("nfma_hardware").joinpath("rigs", f"{name}.toml").read_text(encoding="utf-8")


def example_rig(name: str) -> Rig:
    """A shipped rig.

    Args:
        name: "xy-stage", one antenna on two axes, or "eight-rails", eight on a rail each.

    Returns:
        The rig. For real boards, give it your ports with `with_ports`.

    Example:
        >>> import nfma_hardware as hw
        >>> len(hw.example_rig("eight-rails").antennas)
        8
    """
    return Rig.from_dict(parse(example_rig_text(name), "toml", name), name)
