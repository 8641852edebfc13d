"""What an SBML model holds, and what determines each of its quantities."""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import libsbml

from transcribe.errors import ModelError, listing
from transcribe.importing.sbml_math import names_in


class Formula(NamedTuple):
    """`what` names it in messages. The local parameters of its `reaction` hide other ids."""

    node: Any
    what: str
    reaction: str | None = None


class Outline:
    """Every dict is by id. A local parameter's is "reaction.parameter", which no other can be.

    A rule or an assignment with no maths has no effect, as the specification says.
    """

    def __init__(self, model: Any) -> None:
        _refuse_unsupported(model)
        self.model = model
        self.functions = _by_id(model.getListOfFunctionDefinitions())
        self.compartments = _by_id(model.getListOfCompartments())
        self.species = _by_id(model.getListOfSpecies())
        self.parameters = _by_id(model.getListOfParameters())
        self.reactions = _by_id(model.getListOfReactions())
        self.references: dict[str, Any] = {}
        self.formulas: dict[str, Formula] = {}
        # For each species that reactions change: the reaction, -1 or 1, and the reference.
        self.shares: dict[str, list[tuple[str, int, Any]]] = collections.defaultdict(list)
        for key, reaction in self.reactions.items():
            self._add_reaction(key, reaction)
        self.quantities = self.species | self.compartments | self.parameters | self.references

        rules = [each for each in model.getListOfRules() if each.isSetMath()]
        self.formulas |= _formulas(rules, "Assignment", "the assignment rule for")
        self.rate_rules = _formulas(rules, "Rate", "the rate rule for")
        self.equations = [
            Formula(each.getMath(), f"algebraic rule {number}")
            for number, each in enumerate(filter(lambda x: x.isAlgebraic(), rules), 1)
        ]
        self.initial = {
            each.getSymbol(): Formula(
                each.getMath(), f"the initial assignment to {each.getSymbol()!r}"
            )
            for each in model.getListOfInitialAssignments()
            if each.isSetMath()
        }
        self.events = [
            each
            for each in model.getListOfEvents()
            if each.isSetTrigger() and each.getTrigger().isSetMath()
        ]
        self.jumping = {key for event in self.events for key in assignments_of(event)}
        self.evolving = self.rate_rules.keys() | self.shares.keys() | self.jumping
        self.algebraic = self._algebraic()

    def _add_reaction(self, key: str, reaction: Any) -> None:
        if (law := reaction.getKineticLaw()) is not None:
            for k in range(law.getNumParameters()):
                self.parameters[f"{key}.{law.getParameter(k).getId()}"] = law.getParameter(k)
            if law.isSetMath():
                self.formulas[key] = Formula(law.getMath(), f"the kinetic law of {key!r}", key)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in side:
                if reference.getLevel() > 2 and reference.isSetId():
                    self.references[reference.getId()] = reference
                if not self.species[reference.getSpecies()].getBoundaryCondition():
                    self.shares[reference.getSpecies()].append((key, sign, reference))

    def _algebraic(self) -> list[str]:
        """What the algebraic rules name, and nothing else determines."""
        named = set().union(*(names_in(each.node) for each in self.equations))
        free = [
            key
            for key, each in self.quantities.items()
            if key in named and key not in self.formulas and key not in self.evolving
            if each.getLevel() == 1 or not each.getConstant()
        ]
        if len(free) != len(self.equations):
            raise ModelError(
                f"The model has {len(self.equations)} algebraic rules for {len(free)} quantities "
                f"that nothing else determines ({listing(free) or 'none'}); expected one rule for "
                "each. Mark those that do not change as constant."
            )
        return free

    def varies(self, key: str) -> bool:
        return key in self.formulas or key in self.evolving or key in self.algebraic

    def container(self, key: str) -> str | None:
        """The compartment of a species whose symbol is a concentration; else None."""
        if (species := self.species.get(key)) is None or species.getHasOnlySubstanceUnits():
            return None
        compartment = self.compartments[home := species.getCompartment()]
        has_size = compartment.isSetSize() or home in self.initial or self.varies(home)
        return None if compartment.getSpatialDimensionsAsDouble() == 0 and not has_size else home

    def is_diluted(self, key: str) -> bool:
        """Whether it is a concentration that follows from an amount and a size that varies."""
        is_ruled = key in self.formulas or key in self.rate_rules or key in self.algebraic
        return (home := self.container(key)) is not None and self.varies(home) and not is_ruled

    def declared(self, key: str) -> float | None:
        """The number in the quantity's own element. For a species, it may be of either kind."""
        element = self.quantities[key]
        if key in self.species:
            if element.isSetInitialAmount():
                return element.getInitialAmount()
            return (
                element.getInitialConcentration() if element.isSetInitialConcentration() else None
            )
        if key in self.compartments:
            return element.getSize() if element.isSetSize() or element.getLevel() == 1 else None
        if key in self.references:
            return element.getStoichiometry() if element.isSetStoichiometry() else None
        return element.getValue() if element.isSetValue() else None


def assignments_of(event: Any) -> dict[str, Any]:
    return {
        x.getVariable(): x.getMath() for x in event.getListOfEventAssignments() if x.isSetMath()
    }


def _by_id(elements: Any) -> dict[str, Any]:
    return {each.getId(): each for each in elements}


def _formulas(rules: list[Any], kind: str, what: str) -> dict[str, Formula]:
    return {
        each.getVariable(): Formula(each.getMath(), f"{what} {each.getVariable()!r}")
        for each in rules
        if getattr(each, f"is{kind}")()
    }


def _refuse_unsupported(model: Any) -> None:
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(
                f"The fast reaction {reaction.getId()!r} is not supported. Give it a large rate "
                "constant and fast='false', or write its equilibrium as an algebraic rule."
            )
    for constraint in model.getListOfConstraints():
        if constraint.isSetMath():
            raise ModelError(
                f"The constraint {libsbml.formulaToL3String(constraint.getMath())!r} is not "
                "supported, as a simulation would not stop where it is broken. Take it out of the "
                "file, and state it with p.subject_to."
            )
