// roostctl's commands. main.cc declares their grammar.
#pragma once

#include "tools/common/command.h"

namespace roost::ctl {

using Run = Status(const Arguments&);

Run AddRoute, ReplaceRoute, DeleteRoute, ShowRoutes, GetRoutes, LoadRoutes, FlushRoutes;
Run AddFlow, DeleteFlow, GetFlow, ShowFlows, LoadFlows, FlushFlows, ResizeFlows;
Run AddRule, ReplaceRule, DeleteRule, ShowRules, LoadRules, FlushRules;
Run AddToSet, DeleteFromSet, ShowSets, TestSet, LoadSet, FlushSet, DestroySet;
Run ShowConnections, DeleteConnections, FlushConnections;
Run Explain, Classify;
Run AddNeighbour, DeleteNeighbour, ShowNeighbours, ShowPorts, SetPort, Reload, Ping;
Run ShowStats, Top, CapturePort, ShowTalkers;
Run Backup, Restore;

// Ports, tags or sets, if one of them is to follow these words.
std::vector<std::string> SuggestNames(const std::vector<std::string>& typed);

}  // namespace roost::ctl
