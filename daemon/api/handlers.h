// The API's routes. docs/openapi.yaml describes each, and a test holds the two together.
#pragma once

#include "daemon/api/exchange.h"

namespace roost {

class Appliance;

namespace api {

// A handler answers, or returns the error that is to be the answer.
using Handler = Task<Status>(Appliance&, Exchange&);

Handler GetStats, GetMetrics, GetHealth;
Handler GetPorts, PutPort, PostReload, GetNeighbours, PutNeighbour, DeleteNeighbour, PostPing;
Handler GetRoutes, WriteRoute, LoadRoutes, FlushRoutes, LookUpRoutes;
Handler GetFlows, PutFlow, DeleteFlow, LookUpFlow, LoadFlows, FlushFlows, ResizeFlows;
Handler GetRules, WriteRule, DeleteRule, LoadRules, FlushRules;
Handler GetSets, DestroySet, GetSetEntries, DeleteSetEntries, LoadSet, FlushSet, LookUpInSet;
Handler GetConnections, DeleteConnections, FlushConnections;
Handler PostExplain, PostClassify;
Handler GetCapture, GetTalkers;
Handler GetBackup, PostRestore;

}  // namespace api

enum class Audience : uint8_t { kOperators, kMonitors };

// Accepts and serves clients for good. Monitors get only metrics and health.
Task<> Serve(Appliance& appliance, Loop& loop, int listener, Audience audience);

}  // namespace roost
