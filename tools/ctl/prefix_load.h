// A load of files of routes, for `route load` and `set load`.
#pragma once

#include "lib/formats/routes/route_file.h"
#include "tools/ctl/support.h"

namespace roost::ctl {

// Reads the files that the words name, by --peer and --column, and prints what came of it. `encode`
// appends a record to the request, and `format` gives a dry run's line for a change.
Status LoadPrefixes(const Arguments& arguments, const Url& url,
                    const std::function<Status(const RouteRecord&, std::string&)>& encode,
                    const std::function<StatusOr<std::string>(const Json&)>& format,
                    bool takes_everybody = true);

}  // namespace roost::ctl
