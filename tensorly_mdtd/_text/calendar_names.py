"""The names of months and weekdays, whole or shortened, in several languages."""

from collections import defaultdict

_MONTHS = """
january february march april may june july august september october november december
januar februar marz april mai juni juli august september oktober november dezember
janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre
enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre
dicembre
janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro
januari februari maart april mei juni juli augustus september oktober november december
"""
_WEEKDAYS = """
monday tuesday wednesday thursday friday saturday sunday
montag dienstag mittwoch donnerstag freitag samstag sonntag
lundi mardi mercredi jeudi vendredi samedi dimanche
lunes martes miercoles jueves viernes sabado domingo
lunedi martedi mercoledi giovedi venerdi sabato domenica
segunda terca quarta quinta sexta sabado domingo
maandag dinsdag woensdag donderdag vrijdag zaterdag zondag
mo tu we th fr sa su
mo di mi do fr sa so
"""


def _numbered(names: str, period: int) -> dict[str, int]:
    """Number from 1 each name, and each beginning of one that has a single meaning."""
    meanings = defaultdict(set)
    for place, name in enumerate(names.split()):
        for length in range(min(3, len(name)), len(name) + 1):
            meanings[name[:length]].add(place % period + 1)
    return {name: min(found) for name, found in meanings.items() if len(found) == 1}


MONTHS = _numbered(_MONTHS, 12) | {"mrz": 3, "mrt": 3}
WEEKDAYS = _numbered(_WEEKDAYS, 7) | {"weds": 3}
SEASONS = {"spring": 1, "summer": 2, "autumn": 3, "fall": 3, "winter": 4}
