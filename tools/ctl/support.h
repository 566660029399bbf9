// What the commands share.
#pragma once

#include <chrono>
#include <functional>
#include <string>

#include "lib/base/text.h"
#include "lib/formats/text/input.h"
#include "tools/ctl/client.h"
#include "tools/ctl/commands.h"

namespace roost::ctl {

Client Connect(const Arguments& arguments);

inline std::string TextOf(const Json& json) {
  return json.is_string() ? json.get<std::string>() : json.dump();
}

// "12.3k"
std::string Scaled(double number);

std::vector<std::string> FormatTalkers(const Json& talkers, std::string_view heading);
std::vector<uint64_t> FlowsOnPaths(const Json& route);  // Empty unless it is balanced.
std::string FormatNeighbour(const Json& neighbour);
std::string FormatConnection(const Json& connection);

// Makes a call, and prints its answer if JSON is wanted.
Status Change(const Arguments& arguments, const char* method, const Url& url,
              const Json& body = nullptr);

// Prints records as one JSON array, or each by `format`.
class Listing {
 public:
  using Format = std::function<StatusOr<std::string>(std::string_view line)>;

  Listing(const Arguments& arguments, Format format)
      : json_(arguments.json()), format_(std::move(format)) {}

  Status Add(std::string_view line);
  Status Fetch(Client& client, const char* method, const Url& url, std::string body = "");
  void End() const;

 private:
  bool json_;
  Format format_;
  bool empty_ = true;
};

// A format for records that are parsed in full.
Listing::Format ByRecord(std::function<StatusOr<std::string>(const Json&)> format);

// Lists what a GET gives.
Status List(const Arguments& arguments, const Url& url, Listing::Format format);

// A bar on standard error, if that is a terminal and the work takes a while.
class Progress {
 public:
  ~Progress();

  void Show(const Input& input, uint64_t records);

  // All has been sent, and the daemon is at work.
  void ShowApplying();

 private:
  void Draw(const std::string& line);

  std::chrono::steady_clock::time_point next_ =
      std::chrono::steady_clock::now() + std::chrono::milliseconds(100);
  bool drawn_ = false;
};

// Appends some records of a file to a request, and adds them to `count`. Gives false at the end.
using RecordSource = std::function<StatusOr<bool>(std::string& out, uint64_t& count)>;

// Sends the files that the words name as one load, with --replace, --dry-run and --allow-empty if
// they are given. `open` starts on each file, and `finish` has the last word before the load ends.
StatusOr<Json> Load(const Arguments& arguments, Url url,
                    const std::function<StatusOr<RecordSource>(Input&)>& open,
                    const std::function<Status()>& finish = OkStatus);

// Whether a load that holds nothing is to be refused; the error for one.
bool MustHoldRecords(const Arguments& arguments);
Status WouldEmpty(std::string_view cause);

// "1 added, 0 changed, 0 removed, 2 unchanged"
std::string FormatTally(const Json& tally);

// Prints a load's tally, and a dry run's changes by `format`.
Status PrintTally(const Arguments& arguments, const Json& tally,
                  const std::function<StatusOr<std::string>(const Json&)>& format = nullptr);

}  // namespace roost::ctl
