"""Where the error bar of a system stops holding."""

from killedsde.systems.plan import Plan


def warnings_for(plan: Plan) -> list[str]:
    return []
