"""The `Roles` that an analysis gives its templates in a fit."""

from collections.abc import Mapping, Sequence

from xmodal.analysis.inputs import Analysis
from xmodal.analysis.template_keys import ContaminantTable, TemplateTable
from xmodal.modal.fit import Roles


def roles_in(analysis: Analysis, labels: Sequence[str]) -> Roles:
    """Return the roles of the templates with these `labels`. One that it lacks has none.

    In a cut, templates and contaminants stand to each other as they do in the whole analysis.
    """
    whole = analysis.whole or analysis
    templates = {template.label: template for template in whole.templates}
    tables = {label: whole.keys.templates[template.entry] for label, template in templates.items()}
    contaminants = whole.removed_contaminants
    roles = roles_among_templates(labels, tables, len(contaminants))
    for row, label in enumerate(labels):
        for column, contaminant in enumerate(contaminants):
            if label in templates and contaminant.template:
                roles.is_part_of[row, column] = templates[label].is_part_of(contaminant.template)
                roles.is_all_of[row, column] = templates[label].is_all_of(contaminant.template)
    return roles


def roles_among_templates(
    labels: Sequence[str], tables: Mapping[str, TemplateTable], contaminant_count: int
) -> Roles:
    """Return the roles that templates have by their `tables`, with none part of a contaminant."""
    roles = Roles.plain(len(labels), contaminant_count)
    for row, label in enumerate(labels):
        if label not in tables:
            continue
        others = tables[label].orthogonal_to or []
        roles.orthogonal_to[row] = [column in others for column in labels]
        roles.is_nuisance[row] = isinstance(tables[label], ContaminantTable)
    return roles
